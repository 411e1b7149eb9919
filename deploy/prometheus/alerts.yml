# Alert rules for Prometheus. docs/alerts.md says how to load them.
groups:
  - name: modware-state
    rules:
      - alert: ModwareDown
        expr: up{job=~"modware.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Modware at {{ $labels.instance }} does not answer Prometheus"
          description: >-
            Check that the box is reachable and that the service runs. If it has stopped, the last
            lines of its log say why.

      - alert: ModwareUnhealthy
        expr: modware_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Modware at {{ $labels.instance }} cannot do its work"
          description: >-
            A client has no session, a server lacks a device, its roster or its audit log, or the
            KeyServer has lost its database. Run `modware status` on that box, which says which.

      # Quiet while another alert gives the cause on the same box.
      - alert: ModwareNotReady
        expr: |
          modware_ready == 0
          unless on (job, instance) (
            modware_healthy == 0
            or modware_stream_up == 0
            or (modware_unit_down and on (job, instance) modware_info{role="server"})
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Some requests through {{ $labels.instance }} get no answer"
          description: Run `modware status` on that box, which names the route or link.

      # Only servers raise these two, so that one device does not raise an alert for each client.
      - alert: ModwareDeviceDown
        expr: modware_device_up == 0 and on (job, instance) modware_info{role="server"}
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot connect to the device {{ $labels.device }}"
          description: Check the device's power, cable and url. `modware status` gives the error.

      - alert: ModwareUnitDown
        expr: |
          modware_unit_down == 1
          and on (job, instance) modware_info{role="server"}
          unless on (job, instance, device) modware_device_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            Unit {{ $labels.unit }} of {{ $labels.device }} at {{ $labels.instance }} does not answer
          description: Check that unit's power, wiring, unit id and line settings.

      - alert: ModwareStreamDown
        expr: modware_stream_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot open the stream {{ $labels.stream }}"
          description: >-
            Run `modware status` on that box. Check the stream's device, and that a rule allows it.

      - alert: ModwareKeyServerAway
        expr: modware_keyserver_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost the KeyServer"
          description: >-
            Requests go on until any max_offline runs out, but no revocation or change of rules
            reaches this box. Check the KeyServer, and the network between the two.

      - alert: ModwareRotationStuck
        expr: modware_rotations_stuck > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A key rotation at the KeyServer {{ $labels.instance }} is stuck"
          description: >-
            Run `modware status --keys` with the KeyServer's directory. It names the peers that have
            not heard of the new key. Let them reach the KeyServer.

  - name: modware-events
    rules:
      # How often each event happened in the last ten minutes. A counter does not exist before its
      # first event, so increase() would miss that one. The first of these cases that fits applies:
      #   1. The process is younger than ten minutes, so all its events are recent.
      #   2. The process answered ten minutes ago, and did not have this counter.
      #   3. The counter has an earlier value, perhaps from before a gap in the scrapes.
      #   4. The counter is new to Prometheus, or has begun again.
      - record: modware:events:increase10m
        expr: |
          (modware_events_total and on (job, instance) time() - process_start_time_seconds < 600)
          or (
            modware_events_total unless modware_events_total offset 10m
            and on (job, instance) modware_info offset 10m
          )
          or (modware_events_total - last_over_time(modware_events_total[1h] offset 10m) >= 0)
          or modware_events_total

      - alert: ModwareForgery
        expr: |
          modware:events:increase10m{reason=~"bad_tag|bad_counter|bad_signature|forged_ticket"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} dropped altered or forged traffic ({{ $labels.reason }})"
          description: >-
            Treat it as an attack until you know better. Find the peer in that box's log, and
            capture the link.

      - alert: ModwareWrongBox
        expr: |
          modware:events:increase10m{
            reason=~"wrong_mac|mac_changed|wrong_server|misdirected_ticket|wrong_keyserver"
          } > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} met another box than it expected ({{ $labels.reason }})"
          description: >-
            Read that box's log, and look for an address conflict. If a server has a new network
            card, enter it with `keyserver set NAME --mac`.

      - alert: ModwareManyRefusals
        expr: |
          sum without (subject) (modware:events:increase10m{
            reason=~"no_rule|unsigned_write|hidden_write|role_refused|master_not_allowed|unknown_key"
          }) >= 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing ({{ $labels.reason }})"
          description: >-
            That box's log says who asked for what. If it is rightful, allow it. If not, find the
            machine that asks.

      - alert: ModwareAuditFailing
        expr: modware:events:increase10m{reason=~"audit_failed|audit_lost"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails to write its audit log ({{ $labels.reason }})"
          description: >-
            Free or repair that server's disk. After audit_failed, entries wait in memory, so do
            not restart the server. After audit_lost, `modware audit verify` shows the gap.

      - alert: ModwareReloadRefused
        expr: modware:events:increase10m{reason="reload_failed"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration"
          description: >-
            The old one stays in force, but the next start may fail. Correct the key that the log
            names, and reload again.
