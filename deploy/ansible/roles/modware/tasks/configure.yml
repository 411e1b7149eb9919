---
# Takes modware_service, modware_role and modware_settings.
- name: Copy the certificates of modware-{{ modware_service }}
  ansible.builtin.copy:
    src: "{{ [modware_deploy | dirname, item | expanduser] | path_join }}"
    dest: /etc/modware/{{ modware_role }}-tls/
    group: modware-{{ modware_role }}
    mode: "0640"
    directory_mode: "0750"
  loop: "{{ query('ansible.builtin.vars', 'modware_' ~ modware_role ~ '_certificates') | flatten }}"
  diff: false
  register: modware_copied

# The KeyServer's address is in the file because a proxy cannot be told of a new one at the old one.
# So is a checksum of the certificates, so that a new one counts as a change, and brings a reload.
- name: Write the configuration of modware-{{ modware_service }}
  vars:
    modware_fields: "{{ {'keys': '/var/lib/modware-' ~ modware_role} | combine(modware_settings) }}"
    modware_checksums: "{{ modware_copied.results | map(attribute='checksum', default='') | join }}"
    modware_remark: "{{ '# Certificates: ' ~ (modware_checksums | hash('sha256'))[:16] if modware_checksums else '' }}"
  ansible.builtin.copy:
    content: "{{ modware_fields | modware_with_keyserver(modware_keyserver_at) | modware_toml }}{{ modware_remark }}"
    dest: /etc/modware/{{ modware_service }}.toml
    group: modware-{{ modware_role }}
    mode: "0640"
    backup: true
    validate: "{{ modware_bin }}/modware check --config-only --config %s"
  diff: "{{ ansible_diff_mode and 'password' not in modware_settings.mqtt | default({}) }}"
  register: modware_configuration
