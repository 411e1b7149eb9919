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
    modware_role: client

- name: Let the client listen on port 502
  ansible.builtin.copy:
    src: "{{ modware_deploy }}/systemd/modware-client.service.d/port-502.conf"
    dest: /etc/systemd/system/modware-client.service.d/
    mode: "0644"
    directory_mode: "0755"

- name: Open the serial ports to the client
  ansible.builtin.copy:
    src: "{{ modware_deploy }}/examples/serial.conf"
    dest: /etc/systemd/system/modware-client.service.d/
    mode: "0644"
  when: modware_client_routes | default([], true) | modware_serial

- name: Keep the client from the serial ports
  ansible.builtin.file:
    path: /etc/systemd/system/modware-client.service.d/serial.conf
    state: absent
  when: not modware_client_routes | default([], true) | modware_serial

- name: Find the front ends that earlier runs set up
  ansible.builtin.find:
    path: /etc/systemd/system
    patterns: [modware-client.service, modware-mqtt.service]
  register: modware_client_units

- name: Stop those that are no longer wanted
  ansible.builtin.systemd_service:
    name: "{{ item }}"
    state: stopped
    enabled: false
  loop: "{{ modware_client_units.files | map(attribute='path') | map('basename') }}"
  when: item.removeprefix('modware-').removesuffix('.service') not in modware_client_front_ends

# MQTT first: when a client gains routes, it has to give up the ports that they take over.
- name: Run the front ends
  ansible.builtin.include_tasks: front_end.yml
  loop: "{{ modware_client_front_ends | reverse }}"
  loop_control:
    loop_var: modware_client_front_end

- name: Follow the KeyServer
  ansible.builtin.include_role:
    name: modware
    tasks_from: follow
  vars:
    modware_role: client
    modware_services: "{{ modware_client_front_ends }}"

- name: Check each route as far as a read from its device, and each stream that a rule allows
  ansible.builtin.command:
    argv: [runuser, --user, modware-client, --, "{{ modware_bin }}/modware", check, --strict, --config, "/etc/modware/{{ item }}.toml"]
  loop: "{{ modware_client_front_ends }}"
  register: modware_client_checked
  vars:
    modware_client_proxy: "{{ modware_own_proxies | selectattr('role', '==', 'client') | first }}"
    modware_client_rules: "{{ hostvars[groups.modware_keyserver[0]].modware_rules | default([]) }}"
  until: modware_client_checked is not failed
  failed_when: not modware_client_checked | modware_passed(modware_client_files[item], modware_client_proxy.name, modware_client_rules)
  retries: "{{ 4 + (modware_client_proxy.call_wait / 2) | int }}"
  delay: 2
  changed_when: false
  when: modware_client_check | bool and not ansible_check_mode

# After the check, so that masters are not diverted onto a route that does not work.
- name: Set up in-line mode
  ansible.builtin.include_role:
    name: modware
    tasks_from: nftables
  vars:
    modware_table: inline
    modware_definitions: "{{ modware_client_listeners | modware_inline }}"
