---
- name: Pack this checkout, if there is no wheelhouse
  ansible.builtin.command:
    argv: ["{{ ansible_playbook_python }}", "{{ _modware_packer }}", --no-dependencies, "{{ _modware_own_archive }}"]
  when:
    - _modware_in_checkout
    - not modware_wheelhouse or ansible_play_batch | map('extract', hostvars) | map(attribute='modware_wheelhouse', default='') | unique | length > 1
  delegate_to: localhost
  run_once: true  # noqa: run-once[task]
  vars:
    ansible_become: false
  changed_when: false
  check_mode: false

- name: Read the wheelhouse's checksum
  ansible.builtin.stat:
    path: "{{ _modware_archive }}"
    checksum_algorithm: sha256
    follow: true
  delegate_to: localhost
  vars:
    ansible_become: false
  register: _modware_archive_file

- name: Require the wheelhouse
  ansible.builtin.assert:
    that: _modware_archive_file.stat.isreg | default(false)
    fail_msg: "{{ _modware_archive }} is no file; run `make wheelhouse`, and name its file in modware_wheelhouse"
    quiet: true

- name: Require Python 3.11 or later, and list the packages of the current release
  ansible.builtin.command:
    argv:
      - "{{ modware_python }}"
      - -c
      - >-
        import glob, os, sys; print(sys.executable, sys.version_info[:2]);
        print("\n".join(map(os.path.basename, glob.glob("/opt/modware/current/lib/*/site-packages/*"))));
        os.uname().machine == "aarch64" and sys.maxsize > 2**32 and print("arm64");
        sys.version_info >= (3, 11) or sys.exit("this Python is older than 3.11; set modware_python")
  register: _modware_interpreter
  changed_when: false
  check_mode: false

- name: Look for this release
  ansible.builtin.stat:
    path: "{{ _modware_release }}/complete"
  register: _modware_installed

- name: Make the release's environment
  ansible.builtin.include_tasks:
    file: environment.yml
  when: not ansible_check_mode and not _modware_installed.stat.exists

- name: See whether the host runs this release
  modware.modware.release:
    path: "{{ _modware_switch.path }}"
    files: "{{ _modware_switch.files }}"
    timeout: "{{ _modware_switch.timeout }}"
    probe: "{{ _modware_switch.probe }}"
  check_mode: true
  register: _modware_compared

- name: Note what is left to do
  ansible.builtin.set_fact:
    _modware_staged: "{{ _modware_release }}"
    _modware_pending: "{{ _modware_compared is changed }}"
    _modware_interrupts: "{{ _modware_compared.interrupts }}"
