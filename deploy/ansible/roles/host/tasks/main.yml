---
# The other roles import this with _modware_role, which also gives them this role's variables.
- name: Check the inventory, and install
  ansible.builtin.import_tasks: stage.yml

- name: Upgrade
  ansible.builtin.import_tasks: upgrade.yml

- name: Uninstall
  modware.modware.uninstall:
    role: "{{ _modware_role }}"
    remove_keys: "{{ modware_remove_keys }}"
  when: modware_state == 'absent' and _modware_role is defined
  tags: modware_install
