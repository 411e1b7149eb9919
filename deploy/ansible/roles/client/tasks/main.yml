---
- name: Install or uninstall
  ansible.builtin.import_role:
    name: modware.modware.host
  vars:
    _modware_role: client

- name: Set up the client
  ansible.builtin.include_tasks: setup.yml
  vars:
    _modware_role: client
  when: modware_state == 'present'
  tags: [modware_configure, modware_check, modware_firewall]
