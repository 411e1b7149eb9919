---
# One KeyServer, one server in front of a PLC, and one client beside the HMI.
# docs/deploy.md lists every variable.
all:
  vars:
    ansible_user: admin

    # Who may do what. A run removes every rule that is not listed here.
    modware_rules:
      - client: hmi
        server: plc1
        access: read
      - client: hmi
        server: plc1
        function: [6, 16]
        device: pump
        range: 100-109

modware_keyserver:
  hosts:
    keys:
      ansible_host: 192.0.2.10

modware_servers:
  hosts:
    plc1:
      ansible_host: 192.0.2.20
      modware_server_devices:
        - name: pump
          url: tcp://198.51.100.50:502
      # For the PLC's programming software, or any other protocol on TCP.
      # modware_server_streams:
      #   - name: programming
      #     url: tcp://198.51.100.50:102
      # For a site behind NAT on a metered link. Its clients then need `accept`, as below.
      # modware_server_dial_out: true
      # modware_server_heartbeat: 10m
      # modware_server_patience: 30

modware_clients:
  hosts:
    hmi:
      ansible_host: 192.0.2.30
      modware_client_routes:
        - listen: 127.0.0.1:502
          server: plc1
          device: pump
      # modware_client_streams:
      #   - listen: 127.0.0.1:102
      #     server: plc1
      #     name: programming
      # modware_client_settings:
      #   accept: 0.0.0.0:5022
