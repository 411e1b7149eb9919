---
- name: Prepare
  ansible.builtin.import_role:
    name: modware
    tasks_from: prepare

- name: Enroll
  ansible.builtin.include_role:
    name: modware
    tasks_from: enroll
  vars:
    modware_role: server

- name: Configure
  ansible.builtin.include_role:
    name: modware
    tasks_from: configure
  vars:
    modware_role: server
    modware_service: server
    modware_settings: "{{ modware_server_settings | modware_tables(device=modware_server_devices, stream=modware_server_streams) }}"

- name: Open the serial ports to the server
  ansible.builtin.copy:
    src: "{{ modware_deploy }}/examples/serial.conf"
    dest: /etc/systemd/system/modware-server.service.d/
    mode: "0644"
    directory_mode: "0755"
  when: modware_server_devices | modware_serial

- name: Keep the server from the serial ports
  ansible.builtin.file:
    path: /etc/systemd/system/modware-server.service.d/serial.conf
    state: absent
  when: not modware_server_devices | modware_serial

- name: Let converters dial in below port 1024
  ansible.builtin.copy:
    src: "{{ modware_deploy }}/systemd/modware-client.service.d/port-502.conf"
    dest: /etc/systemd/system/modware-server.service.d/
    mode: "0644"
    directory_mode: "0755"
  when: modware_server_devices | modware_low_port

- name: Keep the server from ports below 1024
  ansible.builtin.file:
    path: /etc/systemd/system/modware-server.service.d/port-502.conf
    state: absent
  when: not modware_server_devices | modware_low_port

- name: Run the server
  ansible.builtin.include_role:
    name: modware
    tasks_from: service
  vars:
    modware_service: server

- name: Find the host's own addresses
  ansible.builtin.setup:
    gather_subset: ["!all", "!min", network]
  when: modware_server_firewall | bool

- name: Set up the firewall
  ansible.builtin.include_role:
    name: modware
    tasks_from: nftables
  vars:
    modware_table: firewall
    modware_own: "{{ ansible_facts.all_ipv4_addresses | default([]) + ansible_facts.all_ipv6_addresses | default([]) }}"
    modware_guarded: "{{ modware_server_devices + modware_server_streams }}"
    modware_ssh: "{{ ansible_port | default(22, true) | int }}"
    modware_definitions: "{{ modware_guarded | modware_firewall(modware_own, modware_ssh) if modware_server_firewall | bool else '' }}"

- name: Follow the KeyServer
  ansible.builtin.include_role:
    name: modware
    tasks_from: follow
  vars:
    modware_role: server
    modware_services: [server]
