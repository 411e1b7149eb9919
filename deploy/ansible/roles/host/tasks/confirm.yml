---
# Takes _modware_proxy. The KeyServer's address is in every roster, so a proxy can have confirmed the
# latest only over a link that works now.
- name: Ask the KeyServer whether the proxy has confirmed its roster
  ansible.builtin.command:
    argv: "{{ _modware_keyserver_command + ['show', _modware_proxy.name, '--json'] }}"
  delegate_to: "{{ _modware_keyserver_host }}"
  register: _modware_confirmed
  until: _modware_confirmed.rc == 0 and (_modware_confirmed.stdout | from_json).confirmed
  # Time to give up on the old address, and then for a handshake at the new one.
  retries: "{{ 8 + _modware_proxy.patience | int }}"
  delay: 2
  changed_when: false
  ignore_errors: true
