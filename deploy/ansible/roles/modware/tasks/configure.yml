---
# Takes modware_service, modware_role and modware_settings.
# The KeyServer's address is in the file because a proxy cannot be told of a new one at the old one.
- name: Write the configuration of modware-{{ modware_service }}
  ansible.builtin.copy:
    content: "{{ {'keys': '/var/lib/modware-' ~ modware_role} | combine(modware_settings) | modware_with_keyserver(modware_keyserver_at) | modware_toml }}"
    dest: /etc/modware/{{ modware_service }}.toml
    group: modware-{{ modware_role }}
    mode: "0640"
    backup: true
    validate: "{{ modware_bin }}/modware check --config-only --config %s"
  diff: "{{ ansible_diff_mode and 'password' not in modware_settings.mqtt | default({}) }}"
  register: modware_configuration
