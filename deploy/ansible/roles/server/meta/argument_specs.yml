---
argument_specs:
  main:
    short_description: Enroll and run a ModwareServer
    description:
      - The host must be in the group modware_servers.
      - The variables of the role modware.modware.host apply too.
    options:
      modware_server_devices:
        type: list
        elements: dict
        description: The [[device]] tables of server.toml.
      modware_server_streams:
        type: list
        elements: dict
        description: The [[stream]] tables of server.toml.
      modware_server_settings:
        type: dict
        description: The other keys of server.toml. If they include `listen`, set them in the inventory.
      modware_server_firewall:
        type: bool
        default: false
        description: Whether to close the devices and streams to all but the server.
      modware_server_address:
        type: raw
        description: Where clients reach it, or a list of such. The default is where it listens, or else ansible_host.
          Set it in the inventory.
      modware_server_dial_out:
        type: bool
        description: Whether the server opens the connections to its clients. Set it in the inventory.
      modware_server_mac:
        type: raw
        description: The MAC address to expect at first contact, in quotes. Set it in the inventory.
      modware_server_name:
        type: str
        description: The name that rules use. The default is the host's. Set it in the inventory.
      modware_server_heartbeat:
        type: raw
        description: The longest silence of its idle links, as 10m. Set it in the inventory.
      modware_server_patience:
        type: raw
        description: How long an answer may take on its links. Set it in the inventory.
      modware_server_certificates:
        type: raw
        description: Files on the control node to copy to /etc/modware/server-tls.
