---
- name: Check the inventory
  ansible.builtin.assert:
    that:
      - modware_typos == []
      - modware_fleet is sequence
      - modware_keyserver_at is string
      - inventory_hostname not in groups.modware_keyserver or modware_rules | default(none) is sequence
    fail_msg: "{{ modware_typos or 'list the rules in modware_rules, or set it to [] to allow nothing' }}"
    quiet: true
  vars:
    modware_typos: "{{ hostvars[inventory_hostname].keys() | list | modware_misspelt }}"

- name: Pack this checkout, if there is no wheelhouse
  ansible.builtin.command:
    argv: ["{{ ansible_playbook_python }}", "{{ modware_deploy }}/wheelhouse.py", --no-dependencies, "{{ modware_deploy | dirname }}/dist/modware.tar"]
  when: ansible_play_hosts | map('extract', hostvars) | map(attribute='modware_wheelhouse', default='') | reject | list | length > 0
  delegate_to: localhost
  run_once: true  # noqa: run-once[task]
  vars:
    ansible_become: false
  changed_when: false
  check_mode: false

- name: Read the wheelhouse's checksum
  ansible.builtin.stat:
    path: "{{ modware_archive }}"
    checksum_algorithm: sha256
    follow: true
  delegate_to: localhost
  vars:
    ansible_become: false
  register: modware_archive_file

- name: Require the wheelhouse
  ansible.builtin.assert:
    that: modware_archive_file.stat.isreg | default(false)
    fail_msg: "{{ modware_archive }} is no file; make it with `make wheelhouse`"
    quiet: true

- name: Require Python 3.11 or later
  ansible.builtin.command:
    argv:
      - "{{ modware_python }}"
      - -c
      - >-
        import sys; print(sys.executable, sys.version_info[:2]);
        sys.version_info >= (3, 11) or sys.exit("this Python is older than 3.11; set modware_python")
  register: modware_interpreter
  changed_when: false
  check_mode: false

- name: Look for this release
  ansible.builtin.stat:
    path: "{{ modware_release }}/complete"
  register: modware_installed

- name: Say that a preview ends here
  ansible.builtin.debug:
    msg: This run would install a new release. What it would change after that cannot be previewed.
  changed_when: true
  when: ansible_check_mode and not modware_installed.stat.exists

- name: Install this release
  ansible.builtin.include_tasks: install.yml
  when: not ansible_check_mode and not modware_installed.stat.exists

- name: Make the directories
  ansible.builtin.file:
    path: "{{ item }}"
    state: directory
    mode: "0755"
  loop: [/etc/modware, /etc/sysusers.d, /etc/systemd/system/modware-.service.d]

- name: Make this release the current one
  ansible.builtin.file:
    src: "{{ item.src }}"
    dest: "{{ item.dest }}"
    state: link
    follow: false
  loop:
    - {src: "{{ modware_release }}", dest: /opt/modware/current}
    - {src: "{{ modware_bin }}/modware", dest: /usr/local/bin/modware}
    - {src: "{{ modware_bin }}/keyserver", dest: /usr/local/bin/keyserver}
  when: not ansible_check_mode or modware_installed.stat.exists

- name: Install what the services share
  ansible.builtin.copy:
    src: "{{ modware_deploy }}/{{ item.src }}"
    dest: "{{ item.dest }}"
    mode: "0644"
  loop:
    - {src: sysusers.conf, dest: /etc/sysusers.d/modware.conf}
    - {src: systemd/modware-.service.d/common.conf, dest: /etc/systemd/system/modware-.service.d/common.conf}

- name: Add the users
  ansible.builtin.command: systemd-sysusers /etc/sysusers.d/modware.conf
  register: modware_users
  changed_when: "'Creating' in modware_users.stderr"
