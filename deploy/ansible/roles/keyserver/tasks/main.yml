---
- name: Install or uninstall
  ansible.builtin.import_role:
    name: modware.modware.host
  vars:
    _modware_role: keyserver

- name: Set up the KeyServer
  ansible.builtin.include_tasks: setup.yml
  vars:
    _modware_role: keyserver
  when: modware_state == 'present'
  tags: [modware_configure, modware_rules]
