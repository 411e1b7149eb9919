---
# Each release has an environment of its own, so a failed installation leaves the running one whole.
- name: Remove what an interrupted run left
  ansible.builtin.file:
    path: "{{ _modware_release }}"
    state: absent

- name: Make the release's directory
  ansible.builtin.file:
    path: "{{ _modware_release }}/wheels"
    state: directory
    mode: "0755"

- name: Unpack the wheels
  ansible.builtin.unarchive:
    src: "{{ _modware_archive }}"
    dest: "{{ _modware_release }}/wheels"

# Modware is installed by its path. A package of that name in an index would be a stranger's.
- name: Install into a virtual environment
  ansible.builtin.shell:
    chdir: "{{ _modware_release }}"
    cmd: |
      set -e
      umask 022
      {{ modware_python | quote }} -m venv --without-pip "$PWD"
      "$PWD/bin/python" "$(echo wheels/pip-*.whl)/pip" install --quiet --disable-pip-version-check --no-cache-dir \
        --constraint wheels/constraints.txt {{ '--no-index --find-links wheels' if modware_wheelhouse else '' }} \
        "$(echo wheels/modware-*.whl)"{{ ('[' ~ _modware_all_extras | join(',') ~ ']') | quote if _modware_all_extras else '' }}
      bin/modware --version
      bin/keyserver --version
      bin/modware reload --help >/dev/null 2>&1 || { echo 'the wheelhouse is older than these roles; run `make wheelhouse` again' >&2; exit 1; }
      rm -r wheels
      sync --file-system .
      touch complete
    creates: "{{ _modware_release }}/complete"
  environment: "{{ modware_pip_environment }}"
