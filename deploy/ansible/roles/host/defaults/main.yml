---
modware_state: present
modware_remove_keys: false
modware_wheelhouse: ""
modware_python: python3
modware_extras: []
modware_pip_environment: {}
modware_replace: ""
modware_upgrade_timeout: 60
