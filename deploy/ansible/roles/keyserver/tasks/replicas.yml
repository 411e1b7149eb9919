---
# All replicas have one key. If none has it yet, the first one in this play makes it.
- name: Require a database that the replicas can share
  ansible.builtin.assert:
    that: modware_keyserver_database != ''
    fail_msg: the group modware_keyserver has several hosts; set modware_keyserver_database, or keep one
    quiet: true

- name: Look for the key on this replica
  ansible.builtin.stat:
    path: /var/lib/modware-keyserver/keyserver.json
  register: _modware_own_key

- name: Look for the key on the other replicas
  ansible.builtin.stat:
    path: /var/lib/modware-keyserver/keyserver.json
  delegate_to: "{{ item }}"
  loop: "{{ [] if _modware_own_key.stat.exists else groups.modware_keyserver | reject('==', inventory_hostname) }}"
  ignore_unreachable: true
  register: _modware_other_keys

- name: Choose the replica to copy it from
  vars:
    _modware_holders: "{{ _modware_other_keys.results | selectattr('stat', 'defined') | selectattr('stat.exists') | map(attribute='item') }}"
    _modware_first: "{{ (_modware_holders + ansible_play_batch | intersect(_modware_replicas) | sort) | first }}"
  ansible.builtin.set_fact:
    _modware_source: "{{ _modware_first }}"
    _modware_copies: "{{ not _modware_own_key.stat.exists and _modware_first != inventory_hostname }}"
