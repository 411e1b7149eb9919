---
- name: Check the inventory
  ansible.builtin.assert:
    that:
      - _modware_mistakes == []
      - modware_state == 'absent' or (_modware_fleet is sequence and _modware_keyserver_at is string)
    fail_msg: "{{ _modware_mistakes | join('; ') }}"
    quiet: true
  vars:
    _modware_names: "{{ query('ansible.builtin.varnames', '^modware_') }}"
    _modware_seen: "{{ dict(_modware_names | zip(query('ansible.builtin.vars', *_modware_names))) }}"
    _modware_mistakes: "{{ _modware_seen | modware.modware.mistakes(hostvars[inventory_hostname], _modware_role | default('')) }}"
  tags: [modware_install, modware_configure, modware_rules, modware_firewall, modware_check]

# Once for each host, however many roles it has.
- name: Install the release beside the running one
  ansible.builtin.include_tasks:
    file: install.yml
    apply:
      tags: modware_install
  when: modware_state == 'present' and _modware_staged is not defined
  tags: modware_install
