---
# Takes modware_role, and modware_services, which run with its keys. A proxy that has lost its
# KeyServer goes on serving, so nothing else would show that revocations no longer reach it.
- name: Follow the KeyServer to a new address
  vars:
    modware_proxy: "{{ modware_own_proxies | selectattr('role', '==', modware_role) | first }}"
    modware_note: /opt/modware/{{ modware_role }}.keyserver
  when: not ansible_check_mode
  block:
    - name: Read where the KeyServer was
      ansible.builtin.slurp:
        src: "{{ modware_note }}"
      register: modware_noted
      failed_when: false

    - name: See that the proxy has found it
      when: modware_noted.content is defined and modware_noted.content | b64decode != modware_keyserver_at
      block:
        - name: Wait for the proxy
          ansible.builtin.import_tasks: confirm.yml

        # With a long heartbeat it may hold its session to the old address for that long.
        - name: Restart a proxy that has not noticed
          ansible.builtin.systemd_service:
            name: modware-{{ item }}.service
            state: restarted
          loop: "{{ modware_services }}"
          when: modware_confirmed is failed

        - name: Wait for the restarted proxy
          ansible.builtin.include_tasks: confirm.yml
          when: modware_confirmed is failed

        - name: Require that it has the KeyServer's roster
          ansible.builtin.assert:
            that: modware_confirmed is not failed
            fail_msg: >-
              {{ modware_proxy.name }} has not reached the KeyServer at {{ modware_keyserver_at }}, so no
              revocation reaches it. Check modware_keyserver_address, modware_keyserver_listen and the firewall.
            quiet: true

    - name: Note where the KeyServer is
      ansible.builtin.copy:
        content: "{{ modware_keyserver_at }}"
        dest: "{{ modware_note }}"
        mode: "0600"
      diff: false
