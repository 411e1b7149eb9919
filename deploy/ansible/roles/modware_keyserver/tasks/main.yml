---
- name: Prepare
  ansible.builtin.import_role:
    name: modware
    tasks_from: prepare

- name: Make the KeyServer's directory
  ansible.builtin.file:
    path: /var/lib/modware-keyserver
    state: directory
    owner: modware-keyserver
    group: modware-keyserver
    mode: "0700"

- name: Make the KeyServer's key and database
  ansible.builtin.command:
    argv: "{{ modware_keyserver_command + ['init', '--address', modware_keyserver_at] }}"
    creates: /var/lib/modware-keyserver/keyserver.json

- name: Set the KeyServer's address
  ansible.builtin.command:
    argv: "{{ modware_keyserver_command + ['set', 'keyserver', '--address', modware_keyserver_at] }}"
  register: modware_keyserver_set
  changed_when: modware_keyserver_set.stdout.startswith('Changed')

- name: Write the KeyServer's options
  ansible.builtin.copy:
    content: |
      # Written by Ansible from the inventory. The next run undoes any edit.
      OPTIONS=--listen {{ modware_keyserver_listen }} {{ modware_keyserver_options }}
    dest: /etc/modware/keyserver.env
    mode: "0600"
    backup: true
  register: modware_configuration  # noqa: var-naming[no-role-prefix]

- name: Run the KeyServer
  ansible.builtin.include_role:
    name: modware
    tasks_from: service
  vars:
    modware_service: keyserver

- name: List the proxies
  ansible.builtin.command:
    argv: "{{ modware_keyserver_command + ['list', '--json'] }}"
  register: modware_keyserver_listed
  changed_when: false
  check_mode: false

- name: Enter the proxies and the rules
  vars:
    modware_keyserver_known: "{{ modware_keyserver_listed.stdout | from_json }}"
    modware_keyserver_new: "{{ modware_fleet | rejectattr('name', 'in', modware_keyserver_known | map(attribute='name')) }}"
  block:
    # So that rules can name them. This token is dead at once; each gets another when it joins.
    - name: Enter new names
      ansible.builtin.command:
        argv: >-
          {{ ['sh', '-c', '"$@" >/dev/null', 'sh'] + modware_keyserver_command
             + ['enroll', item.name, '--role', item.role, '--expires', '0'] + item | modware_options }}
      loop: "{{ modware_keyserver_new }}"
      loop_control:
        label: "{{ item.name }}"
      changed_when: true

    - name: Update the addresses and link times of the proxies
      ansible.builtin.command:
        argv: "{{ modware_keyserver_command + ['set', item.name] + item | modware_options }}"
      loop: "{{ modware_fleet }}"
      loop_control:
        label: "{{ item.name }}"
      when: item | modware_outdated(modware_keyserver_known)
      register: modware_keyserver_set
      changed_when: modware_keyserver_set.stdout.startswith('Changed')

    - name: Write the rules
      ansible.builtin.copy:
        content: "{{ {'rule': modware_rules} | modware_toml }}"
        dest: /etc/modware/rules.toml
        group: modware-keyserver
        mode: "0640"

    - name: Apply the rules
      ansible.builtin.command:
        argv: "{{ modware_keyserver_preview if ansible_check_mode else modware_keyserver_command + ['apply', '/etc/modware/rules.toml'] }}"
        stdin: "{{ {'rule': modware_rules} | modware_toml if ansible_check_mode else omit }}"
      vars:
        # A preview has not written the file, and only root may open root's pipe by name.
        modware_keyserver_preview: ["{{ modware_bin }}/keyserver", apply, /dev/stdin, --dry-run, --dir, /var/lib/modware-keyserver]
      register: modware_keyserver_applied
      changed_when: "'Nothing to change.' not in modware_keyserver_applied.stdout_lines"
      check_mode: false
      when: not ansible_check_mode or modware_keyserver_new == []

    - name: Show what changed in the rules  # noqa: no-handler
      ansible.builtin.debug:
        msg: "{{ modware_keyserver_applied.stdout_lines + modware_keyserver_applied.stderr_lines }}"
      when: modware_keyserver_applied is changed
