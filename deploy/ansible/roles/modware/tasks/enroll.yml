---
# Takes modware_role. The private key is made on the host. Only a one-time token passes through
# the control node, on standard input and in tasks that log nothing.
- name: Enroll the {{ modware_role }}
  vars:
    modware_keys: /var/lib/modware-{{ modware_role }}
    modware_name: "{{ (modware_own_proxies | selectattr('role', '==', modware_role) | first).name }}"
    modware_replacing: "{{ modware_name in (modware_replace.split(',') if modware_replace is string else modware_replace) }}"
    modware_holds: "{{ (modware_identity.content | b64decode | from_json).name if modware_identity.content is defined else '' }}"
  block:
    - name: Read who the host is enrolled as
      ansible.builtin.slurp:
        src: "{{ modware_keys }}/identity.json"
      register: modware_identity
      failed_when: false

    - name: End a preview of a host that has yet to join
      ansible.builtin.meta: end_host
      when: ansible_check_mode and not modware_holds

    - name: Ask the KeyServer about that name
      ansible.builtin.command:
        argv: "{{ modware_keyserver_command + ['show', modware_name, '--json'] }}"
      delegate_to: "{{ groups.modware_keyserver[0] }}"
      register: modware_shown
      changed_when: false
      check_mode: false

    # A revoked box must not come back, nor a working one be cut off, because somebody ran a playbook.
    - name: Require that the two agree
      ansible.builtin.assert:
        that: >-
          modware_replacing
          or (modware_holds == '' and modware_state == 'not joined')
          or (modware_holds == modware_name and modware_state in ['active', 'rotating'])
        fail_msg: >-
          At the KeyServer {{ modware_name }} is {{ modware_state }}, but this host holds
          {{ 'the keys of ' ~ modware_holds if modware_holds else 'no keys' }}. To give it new keys
          under that name, run again with: -e modware_replace={{ modware_name }}
        quiet: true
      vars:
        modware_state: "{{ (modware_shown.stdout | from_json).state }}"

    - name: Join
      when: not ansible_check_mode and (modware_replacing or not modware_holds)
      block:
        - name: Get a token
          ansible.builtin.command:
            argv: >-
              {{ modware_keyserver_command + ['enroll', modware_name, '--role', modware_role, '--expires', '15m']
                 + (['--replace'] if modware_replacing else []) }}
          delegate_to: "{{ groups.modware_keyserver[0] }}"
          register: modware_token
          changed_when: true
          failed_when: false
          no_log: true

        - name: Require the token
          ansible.builtin.assert:
            that: modware_token.rc == 0
            fail_msg: "{{ modware_token.stderr }}"
            quiet: true

        - name: Stop the service, and put its old keys and audit log aside
          ansible.builtin.shell:
            cmd: |
              set -e
              systemctl stop 'modware-{{ modware_role }}.*' {{ "'modware-mqtt.*'" if modware_role == 'client' else '' }}
              mv {{ modware_keys }} {{ modware_keys }}.replaced-$(date +%Y%m%dT%H%M%S)
            removes: "{{ modware_keys }}"
          when: modware_replacing

        - name: Make the keys directory
          ansible.builtin.file:
            path: "{{ modware_keys }}"
            state: directory
            owner: modware-{{ modware_role }}
            group: modware-{{ modware_role }}
            mode: "0700"

        - name: Make a key, and join with the token
          ansible.builtin.command:
            argv: "{{ modware_proxy_command + ['join', '-', '--keys', modware_keys] }}"
            stdin: "{{ modware_token.stdout }}"
          register: modware_joined
          changed_when: modware_joined.rc == 0
          failed_when: false
          no_log: true

        - name: Require that it has joined
          ansible.builtin.assert:
            that: modware_joined.rc == 0
            fail_msg: "{{ modware_joined.stderr }}"
            quiet: true
