---
# Takes _modware_asks, which is true on the one replica that enters them.
- name: Require the rules
  ansible.builtin.assert:
    that: modware_rules | default(none) is sequence
    fail_msg: list the rules in modware_rules, or set it to [] to allow nothing
    quiet: true

- name: Write the rules
  ansible.builtin.copy:
    content: "{{ {'rule': modware_rules} | modware.modware.toml }}"
    dest: /etc/modware/rules.toml
    group: modware-keyserver
    mode: "0640"

- name: Enter the proxies and the rules
  when: _modware_asks
  vars:
    _modware_known: "{{ _modware_listed.stdout | from_json }}"
    _modware_new: "{{ _modware_fleet | rejectattr('name', 'in', _modware_known | map(attribute='name')) }}"
  block:
    - name: List the proxies
      ansible.builtin.command:
        argv: "{{ _modware_keyserver_command + ['list', '--json'] }}"
      register: _modware_listed
      changed_when: false
      check_mode: false

    # So that rules can name them. This token is dead at once; each gets another when it joins.
    - name: Enter new names
      ansible.builtin.command:
        argv: >-
          {{ ['sh', '-c', '"$@" >/dev/null', 'sh'] + _modware_keyserver_command
             + ['enroll', item.name, '--role', item.role, '--expires', '0'] + item | modware.modware.options }}
      loop: "{{ _modware_new if _modware_asks else [] }}"
      loop_control:
        label: "{{ item.name }}"
      changed_when: true

    - name: Update the addresses and link times of the proxies
      ansible.builtin.command:
        argv: "{{ _modware_keyserver_command + ['set', item.name] + item | modware.modware.options }}"
      loop: "{{ _modware_fleet }}"
      loop_control:
        label: "{{ item.name }}"
      when: item | modware.modware.outdated(_modware_known)
      register: _modware_set
      changed_when: _modware_set.stdout.startswith('Changed')

    - name: Apply the rules
      ansible.builtin.command:
        argv: "{{ _modware_preview if ansible_check_mode else _modware_keyserver_command + ['apply', '/etc/modware/rules.toml'] }}"
        stdin: "{{ {'rule': modware_rules} | modware.modware.toml if ansible_check_mode else omit }}"
      vars:
        # A preview has not written the file, and only root may open root's pipe by name.
        _modware_preview: ["{{ _modware_bin }}/keyserver", apply, /dev/stdin, --dry-run, --dir, /var/lib/modware-keyserver]
      register: _modware_applied
      changed_when: "'Nothing to change.' not in _modware_applied.stdout_lines"
      check_mode: false
      when: not ansible_check_mode or _modware_new == []

    - name: Show what changed in the rules  # noqa: no-handler
      ansible.builtin.debug:
        msg: "{{ _modware_applied.stdout_lines + _modware_applied.stderr_lines }}"
      when: _modware_applied is changed
