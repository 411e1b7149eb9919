---
- name: Run the KeyServer
  tags: modware_configure
  block:
    - name: Find the replicas that have the KeyServer's key
      ansible.builtin.include_tasks: replicas.yml
      when: _modware_replicas | length > 1

    # One at a time, since each encrypts the keys in escrow again when the passphrase changes.
    - name: Make or update the KeyServer's key and database
      modware.modware.keyserver:
        addresses: "{{ _modware_keyserver_addresses }}"
        database: "{{ modware_keyserver_database }}"
        passphrase: "{{ modware_keyserver_passphrase }}"
      when: not _modware_copies | default(false)
      throttle: 1
      register: _modware_directory

    - name: Give a new replica the KeyServer's key
      ansible.builtin.include_tasks: copy.yml
      when: _modware_copies | default(false)

    - name: Write the KeyServer's options
      ansible.builtin.copy:
        content: |
          # Written by Ansible from the inventory. The next run undoes any edit.
          OPTIONS=--listen {{ modware_keyserver_listen }} {{ modware_keyserver_options }}
        dest: /etc/modware/keyserver.env
        mode: "0600"
        backup: true
      register: _modware_configuration

    - name: Start or restart the KeyServer, one replica at a time
      modware.modware.service:
        name: keyserver
        files: [/etc/modware/keyserver.env, /etc/modware/passphrase, /var/lib/modware-keyserver/keyserver.json]
        old_configuration: "{{ _modware_configuration.backup_file | default(omit) }}"
      throttle: 1

    - name: Note that this replica can be asked
      ansible.builtin.set_fact:
        _modware_serving: true

# A preview cannot ask a KeyServer that the run would have yet to install or make.
- name: Enter the proxies and the rules
  ansible.builtin.import_tasks: rules.yml
  vars:
    _modware_asks: >-
      {{ inventory_hostname == ansible_play_batch | intersect(_modware_replicas) | sort | first
         and not _modware_unready
         and not (ansible_check_mode and (_modware_copies | default(false) or _modware_directory.is_new | default(false))) }}
  tags: modware_rules

- name: Back up every day
  tags: modware_configure
  block:
    - name: Say how many backups to keep
      ansible.builtin.copy:
        content: |
          # Written by Ansible from the inventory. The next run undoes any edit.
          KEEP={{ [modware_keyserver_backups | int, 1] | max }}
        dest: /etc/modware/backup.env
        mode: "0644"

    - name: Switch the backup's timer on or off
      ansible.builtin.systemd_service:
        name: modware-keyserver-backup.timer
        enabled: "{{ modware_keyserver_backups | int > 0 }}"
        state: "{{ 'started' if modware_keyserver_backups | int > 0 else 'stopped' }}"
      when: not _modware_unready

- name: Run the console, or stop it
  tags: modware_configure
  block:
    - name: Run the console
      ansible.builtin.include_tasks: console.yml
      when: modware_keyserver_console | bool

    - name: Stop a console that is not wanted
      modware.modware.service:
        name: console
        wanted: false
        files: [/etc/modware/console.env, /etc/modware/console]
      when: not modware_keyserver_console | bool
