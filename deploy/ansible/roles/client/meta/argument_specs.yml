---
argument_specs:
  main:
    short_description: Enroll and run a ModwareClient
    description:
      - The host must be in the group modware_clients.
      - The variables of the role modware.modware.host apply too.
    options:
      modware_client_routes:
        type: list
        elements: dict
        description: The [[route]] tables of client.toml.
      modware_client_streams:
        type: list
        elements: dict
        description: The [[stream]] tables of client.toml.
      modware_client_mqtt:
        type: dict
        no_log: true
        description: The [mqtt] table for `modware mqtt`.
      modware_client_settings:
        type: dict
        description: The other keys of client.toml. If they include `accept`, set them in the inventory.
      modware_client_check:
        type: bool
        default: true
        description: Whether to fail if a route, or a stream that a rule allows, does not work.
      modware_client_address:
        type: raw
        description: Where servers that dial out reach it. The default is its `accept`, or else ansible_host. Set
          it in the inventory.
      modware_client_name:
        type: str
        description: The name that rules use. The default is the host's. Set it in the inventory.
      modware_client_heartbeat:
        type: raw
        description: The longest silence of its idle links, as 10m. Set it in the inventory.
      modware_client_patience:
        type: raw
        description: How long an answer may take on its links. Set it in the inventory.
      modware_client_certificates:
        type: raw
        description: Files on the control node to copy to /etc/modware/client-tls.
