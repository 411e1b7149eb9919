---
- name: Switch to the release
  when: _modware_pending | default(false)
  tags: modware_install
  block:
    - name: Run the new release, and go back unless all that worked works again
      modware.modware.release:
        path: "{{ _modware_switch.path }}"
        files: "{{ _modware_switch.files }}"
        timeout: "{{ _modware_switch.timeout }}"
        probe: "{{ _modware_switch.probe }}"

    - name: Note that it runs
      ansible.builtin.set_fact:
        _modware_pending: "{{ ansible_check_mode }}"
