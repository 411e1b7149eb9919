---
- name: Make the console's directory
  ansible.builtin.file:
    path: /etc/modware/console
    state: directory
    owner: modware-keyserver
    mode: "0700"

- name: Copy the console's certificate and its key
  ansible.builtin.copy:
    src: "{{ [_modware_base, item.value | expanduser] | path_join }}"
    dest: /etc/modware/console/{{ item.key }}
    owner: modware-keyserver
    mode: "0600"
  loop: "{{ {'cert.pem': modware_keyserver_console_cert, 'key.pem': modware_keyserver_console_key} | dict2items }}"
  when: item.value != ''
  diff: false

- name: Write the console's password
  ansible.builtin.copy:
    content: "{{ modware_keyserver_console_password | string }}\n"
    dest: /etc/modware/console/password
    owner: modware-keyserver
    mode: "0600"
  when: modware_keyserver_console_password != ''
  no_log: true

- name: Write the console's options
  vars:
    _modware_words: >-
      {{ ['--listen', modware_keyserver_console_listen]
         + ['--host'] | product([modware_keyserver_console_hosts] | flatten) | map('join', ' ') | list
         + (['--tls-cert /etc/modware/console/cert.pem'] if modware_keyserver_console_cert else [])
         + (['--tls-key /etc/modware/console/key.pem'] if modware_keyserver_console_key else [])
         + (['--password-file /etc/modware/console/password'] if modware_keyserver_console_password != '' else []) }}
  ansible.builtin.copy:
    content: |
      # Written by Ansible from the inventory. The next run undoes any edit.
      OPTIONS={{ _modware_words | join(' ') }}
    dest: /etc/modware/console.env
    mode: "0600"
    backup: true
  register: _modware_configuration

- name: Start or restart the console
  modware.modware.service:
    name: console
    files: [/etc/modware/console.env, /etc/modware/console]
    old_configuration: "{{ _modware_configuration.backup_file | default(omit) }}"
