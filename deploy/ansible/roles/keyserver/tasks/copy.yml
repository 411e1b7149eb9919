---
# The key passes through the control node's memory, encrypted if there is a passphrase.
- name: Read the key of the replica {{ _modware_source }}
  modware.modware.keyserver:
    export: true
  delegate_to: "{{ _modware_source }}"
  register: _modware_exported
  no_log: true

- name: Require that key
  ansible.builtin.assert:
    that: ansible_check_mode or _modware_exported.files != {}
    fail_msg: "{{ _modware_source }} has no key to copy; repair that replica first"
    quiet: true

- name: Make this replica's directory
  modware.modware.keyserver:
    addresses: "{{ _modware_keyserver_addresses }}"
    database: "{{ modware_keyserver_database }}"
    passphrase: "{{ modware_keyserver_passphrase }}"
    copy_of: "{{ _modware_exported.files }}"
