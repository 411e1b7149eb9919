---
# This touches nothing that runs, so all hosts do it at once. One that cannot be reached drops out
# here, and does not stop the upgrade of the others.
- name: Install the release beside the running one
  hosts: modware_keyserver:modware_servers:modware_clients
  become: true
  gather_facts: false
  tasks:
    - name: Check the inventory, and install
      ansible.builtin.import_role:
        name: modware.modware.host
        tasks_from: stage

    - name: Note the hosts whose services have to restart
      ansible.builtin.group_by:
        key: modware_upgrading
      changed_when: false
      when: _modware_interrupts | default(false) and not ansible_check_mode
      tags: modware_install

- name: Upgrade the KeyServer, one replica at a time
  hosts: "modware_keyserver:{{ '&modware_upgrading' if 'modware_upgrading' in groups else '!all' }}"
  serial: 1
  any_errors_fatal: true
  become: true
  gather_facts: false
  tasks: &upgrade
    - name: Upgrade
      ansible.builtin.import_role:
        name: modware.modware.host
        tasks_from: upgrade

# Before the proxies, so that a host that fails does not hold up taking a rule away.
- name: Set up the KeyServer and the rules
  hosts: modware_keyserver
  become: true
  gather_facts: false
  roles:
    - modware.modware.keyserver

- name: Upgrade the servers, one first and then a few at a time
  hosts: "modware_servers:{{ '&modware_upgrading' if 'modware_upgrading' in groups else '!all' }}"
  serial: &batches
    - 1
    - "{{ hostvars[groups.modware_keyserver[0]].modware_upgrade_batch | default(5) }}"
  any_errors_fatal: true
  become: true
  gather_facts: false
  tasks: *upgrade

- name: Set up the servers
  hosts: modware_servers
  become: true
  gather_facts: false
  roles:
    - modware.modware.server

- name: Upgrade the clients, one first and then a few at a time
  hosts: "modware_clients:{{ '&modware_upgrading' if 'modware_upgrading' in groups else '!all' }}"
  serial: *batches
  any_errors_fatal: true
  become: true
  gather_facts: false
  tasks: *upgrade

- name: Set up the clients, and check their routes
  hosts: modware_clients
  become: true
  gather_facts: false
  roles:
    - modware.modware.client
