---
# Takes _modware_role, and _modware_services, which run with its keys. A proxy that has lost its
# KeyServer goes on serving, so nothing else would show that revocations no longer reach it.
- name: Follow the KeyServer to a new address
  vars:
    _modware_proxy: "{{ _modware_own_proxies | selectattr('role', '==', _modware_role) | first }}"
    _modware_note: /opt/modware/{{ _modware_role }}.keyserver
  when: not ansible_check_mode
  block:
    - name: Read where the KeyServer was
      ansible.builtin.slurp:
        src: "{{ _modware_note }}"
      register: _modware_noted
      failed_when: false

    - name: See that the proxy has found it
      when: _modware_noted.content is defined and _modware_noted.content | b64decode != _modware_keyserver_at
      block:
        - name: Wait for the proxy
          ansible.builtin.import_tasks: confirm.yml

        # With a long heartbeat it may hold its session to the old address for that long.
        - name: Restart a proxy that has not noticed
          ansible.builtin.systemd_service:
            name: modware-{{ item }}.service
            state: restarted
          loop: "{{ _modware_services }}"
          when: _modware_confirmed is failed

        - name: Wait for the restarted proxy
          ansible.builtin.include_tasks: confirm.yml
          when: _modware_confirmed is failed

        - name: Require that it has the KeyServer's roster
          ansible.builtin.assert:
            that: _modware_confirmed is not failed
            fail_msg: >-
              {{ _modware_proxy.name }} has not reached the KeyServer at {{ _modware_keyserver_at }}, so no
              revocation reaches it. Check modware_keyserver_address, modware_keyserver_listen and the firewall.
            quiet: true

    - name: Note where the KeyServer is
      ansible.builtin.copy:
        content: "{{ _modware_keyserver_at }}"
        dest: "{{ _modware_note }}"
        mode: "0600"
      diff: false
