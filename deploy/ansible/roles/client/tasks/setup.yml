---
- name: Enroll
  ansible.builtin.import_role:
    name: modware.modware.host
    tasks_from: enroll
  tags: modware_configure

- name: Stop the front end that is not wanted
  modware.modware.service:
    name: "{{ item }}"
    wanted: false
    files: ["/etc/modware/{{ item }}.toml"]
  loop: "{{ ['client', 'mqtt'] | difference(_modware_front_ends) }}"
  tags: modware_configure

# MQTT first: when a client gains routes, it has to give up the ports that they take over.
- name: Configure and run the front ends
  ansible.builtin.include_role:
    name: modware.modware.host
    tasks_from: configure
    apply:
      tags: modware_configure
  loop: "{{ _modware_front_ends | reverse }}"
  loop_control:
    loop_var: _modware_service
  vars:
    _modware_settings: "{{ _modware_client_files[_modware_service] }}"
    _modware_drop_ins: "{{ _modware_client_drop_ins[_modware_service] }}"
  tags: modware_configure

- name: Follow the KeyServer
  ansible.builtin.import_role:
    name: modware.modware.host
    tasks_from: follow
  vars:
    _modware_services: "{{ _modware_front_ends }}"
  tags: modware_configure

- name: Check each route as far as a read from its device, and each stream that a rule allows
  ansible.builtin.command:
    argv: "{{ _modware_proxy_command + ['check', '--strict', '--config', '/etc/modware/' ~ item ~ '.toml'] }}"
  loop: "{{ _modware_front_ends }}"
  vars:
    _modware_proxy: "{{ _modware_own_proxies | selectattr('role', '==', 'client') | first }}"
    _modware_allowed: "{{ hostvars[_modware_keyserver_host].modware_rules | default(modware_rules | default([])) }}"
  register: _modware_checked
  until: _modware_checked is not failed
  failed_when: not _modware_checked | modware.modware.passed(_modware_client_files[item], _modware_proxy.name, _modware_allowed)
  retries: "{{ 4 + (_modware_proxy.call_wait / 2) | int }}"
  delay: 2
  changed_when: false
  when: modware_client_check | bool and not ansible_check_mode
  tags: modware_check

# After the check, so that masters are not diverted onto a route that does not work.
- name: Set up in-line mode
  ansible.builtin.import_role:
    name: modware.modware.host
    tasks_from: nftables
  vars:
    _modware_table: inline
    _modware_definitions: "{{ _modware_listeners | modware.modware.inline }}"
  tags: modware_firewall
