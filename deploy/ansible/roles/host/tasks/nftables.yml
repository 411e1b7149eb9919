---
# Takes _modware_table, and _modware_definitions, which is empty to take the table away.
- name: Load the nftables rules for {{ _modware_table }}
  when: _modware_definitions != ''
  block:
    - name: Look for nftables
      ansible.builtin.stat:
        path: /usr/sbin/nft
      register: _modware_nft

    - name: Install nftables
      ansible.builtin.package:
        name: nftables
      when: not _modware_nft.stat.exists and not ansible_check_mode

    - name: Install the rules and their unit
      ansible.builtin.copy:
        src: "{{ _modware_files }}/{{ item.src }}"
        dest: "{{ item.dest }}"
        mode: "0644"
        directory_mode: "0755"
      loop:
        - {src: "{{ _modware_table }}.nft", dest: /etc/modware/nftables/}
        - {src: nftables-modware@.service, dest: /etc/systemd/system/}
        - {src: modware.conf, dest: /etc/systemd/system/nftables.service.d/}
      register: _modware_ruleset

    - name: Write the addresses
      ansible.builtin.copy:
        content: |
          # Written by Ansible from the inventory. The next run undoes any edit.
          {{ _modware_definitions }}
          include "/etc/modware/nftables/{{ _modware_table }}.nft"
        dest: /etc/modware/{{ _modware_table }}.nft
        mode: "0644"
        validate: /usr/sbin/nft --check --file %s
      register: _modware_addresses

    # On every run, since anybody can flush a table. It is replaced in one step.
    - name: Load the rules
      ansible.builtin.systemd_service:
        name: nftables-modware@{{ _modware_table }}.service
        state: reloaded
        enabled: true
        daemon_reload: true
      register: _modware_loaded
      changed_when: _modware_ruleset is changed or _modware_addresses is changed or _modware_loaded.status.ActiveState != 'active'
      when: not ansible_check_mode

- name: Take away the nftables rules for {{ _modware_table }}
  when: _modware_definitions == ''
  block:
    - name: Look for rules from an earlier run
      ansible.builtin.stat:
        path: /etc/modware/{{ _modware_table }}.nft
      register: _modware_addresses

    - name: Unload the rules
      ansible.builtin.systemd_service:
        name: nftables-modware@{{ _modware_table }}.service
        state: stopped
        enabled: false
      when: _modware_addresses.stat.exists

    - name: Remove the addresses
      ansible.builtin.file:
        path: /etc/modware/{{ _modware_table }}.nft
        state: absent
      when: _modware_addresses.stat.exists
