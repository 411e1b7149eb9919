---
# Takes _modware_role. The private key is made on the host. Only a one-time token passes through
# the control node, on standard input and in tasks that log nothing.
- name: Enroll the {{ _modware_role }}
  vars:
    _modware_keys: /var/lib/modware-{{ _modware_role }}
    _modware_name: "{{ (_modware_own_proxies | selectattr('role', '==', _modware_role) | first).name }}"
    _modware_replacing: "{{ _modware_name in (modware_replace.split(',') if modware_replace is string else modware_replace) }}"
    _modware_holds: "{{ (_modware_identity.content | b64decode | from_json).name if _modware_identity.content is defined else '' }}"
    # In a preview the KeyServer may not know the name yet, or may not be installed.
    _modware_asks: "{{ not ansible_check_mode or (_modware_holds != '' and not _modware_unready) }}"
  block:
    - name: Read who the host is enrolled as
      ansible.builtin.slurp:
        src: "{{ _modware_keys }}/identity.json"
      register: _modware_identity
      failed_when: false

    - name: Say in a preview that the host would join
      ansible.builtin.debug:
        msg: This host would make a key, and join as {{ _modware_name }}.
      changed_when: true
      when: ansible_check_mode and (_modware_replacing or not _modware_holds)

    - name: Ask the KeyServer about that name
      ansible.builtin.command:
        argv: "{{ _modware_keyserver_command + ['show', _modware_name, '--json'] }}"
      delegate_to: "{{ _modware_keyserver_host }}"
      register: _modware_shown
      changed_when: false
      check_mode: false
      when: _modware_asks

    # A revoked box must not come back, nor a working one be cut off, because somebody ran a playbook.
    - name: Require that the two agree
      ansible.builtin.assert:
        that: >-
          _modware_replacing
          or (_modware_holds == '' and _modware_state == 'not joined')
          or (_modware_holds == _modware_name and _modware_state in ['active', 'rotating'])
        fail_msg: >-
          At the KeyServer {{ _modware_name }} is {{ _modware_state }}, but this host holds
          {{ 'the keys of ' ~ _modware_holds if _modware_holds else 'no keys' }}. To give it new keys
          under that name, run again with: -e modware_replace={{ _modware_name }}
        quiet: true
      vars:
        _modware_state: "{{ (_modware_shown.stdout | from_json).state }}"
      when: _modware_asks

    - name: Join
      when: not ansible_check_mode and (_modware_replacing or not _modware_holds)
      block:
        - name: Get a token
          ansible.builtin.command:
            argv: >-
              {{ _modware_keyserver_command + ['enroll', _modware_name, '--role', _modware_role, '--expires', '15m']
                 + (['--replace'] if _modware_replacing else []) }}
          delegate_to: "{{ _modware_keyserver_host }}"
          register: _modware_token
          changed_when: true
          failed_when: false
          no_log: true

        - name: Require the token
          ansible.builtin.assert:
            that: _modware_token.rc == 0
            fail_msg: "{{ _modware_token.stderr }}"
            quiet: true

        - name: Stop the service, and put its old keys and audit log aside
          ansible.builtin.shell:
            cmd: |
              set -e
              systemctl stop 'modware-{{ _modware_role }}.*' {{ "'modware-mqtt.*'" if _modware_role == 'client' else '' }}
              mv {{ _modware_keys }} {{ _modware_keys }}.replaced-$(date +%Y%m%dT%H%M%S)
            removes: "{{ _modware_keys }}"
          when: _modware_replacing

        - name: Make the keys directory
          ansible.builtin.file:
            path: "{{ _modware_keys }}"
            state: directory
            owner: modware-{{ _modware_role }}
            group: modware-{{ _modware_role }}
            mode: "0700"

        - name: Make a key, and join with the token
          ansible.builtin.command:
            argv: "{{ _modware_proxy_command + ['join', '-', '--keys', _modware_keys] }}"
            stdin: "{{ _modware_token.stdout }}"
          register: _modware_joined
          changed_when: _modware_joined.rc == 0
          failed_when: false
          no_log: true

        - name: Require that it has joined
          ansible.builtin.assert:
            that: _modware_joined.rc == 0
            fail_msg: "{{ _modware_joined.stderr }}"
            quiet: true
