---
# Takes _modware_role, _modware_service, _modware_settings and _modware_drop_ins.
- name: Copy the certificates of modware-{{ _modware_service }}
  ansible.builtin.copy:
    src: "{{ [_modware_base, _modware_certificate | expanduser] | path_join }}"
    dest: /etc/modware/{{ _modware_role }}-tls/
    group: modware-{{ _modware_role }}
    mode: "0640"
    directory_mode: "0750"
  loop: "{{ query('ansible.builtin.vars', 'modware_' ~ _modware_role ~ '_certificates') | flatten }}"
  loop_control:
    loop_var: _modware_certificate
  diff: false

# The KeyServer's address is in the file because a proxy cannot be told of a new one at the old one.
- name: Write the configuration of modware-{{ _modware_service }}
  vars:
    _modware_fields: "{{ {'keys': '/var/lib/modware-' ~ _modware_role} | combine(_modware_settings) }}"
  ansible.builtin.copy:
    content: "{{ _modware_fields | modware.modware.with_keyserver(_modware_keyserver_addresses) | modware.modware.toml }}"
    dest: /etc/modware/{{ _modware_service }}.toml
    group: modware-{{ _modware_role }}
    mode: "0640"
    backup: true
    validate: "{{ _modware_bin }}/modware check --config-only --config %s"
  diff: "{{ ansible_diff_mode and 'password' not in _modware_settings.mqtt | default({}) }}"
  register: _modware_configuration

- name: Start, reload or restart modware-{{ _modware_service }}
  modware.modware.service:
    name: "{{ _modware_service }}"
    files: ["/etc/modware/{{ _modware_service }}.toml", "/etc/modware/{{ _modware_role }}-tls"]
    old_configuration: "{{ _modware_configuration.backup_file | default(omit) }}"
    drop_ins: "{{ _modware_drop_ins }}"
