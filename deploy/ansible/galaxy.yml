---
namespace: modware
name: modware
version: 0.2.0
readme: README.md
authors:
  - The Modware project
description: Installs, upgrades and removes Modware, which secures Modbus without touching the equipment
tags: [infrastructure, linux, security, networking]
build_ignore:
  - .ansible
  - .ansible-lint
  - ansible.cfg
  # Links that let site.yml find this collection without installing it.
  - collections
  # In case somebody keeps an inventory's secrets here.
  - group_vars
  - host_vars
