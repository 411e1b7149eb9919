---
- name: Install or uninstall
  ansible.builtin.import_role:
    name: modware.modware.host
  vars:
    _modware_role: server

- name: Set up the server
  ansible.builtin.include_tasks: setup.yml
  vars:
    _modware_role: server
  when: modware_state == 'present'
  tags: [modware_configure, modware_firewall]
