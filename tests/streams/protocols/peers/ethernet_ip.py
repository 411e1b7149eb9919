"""Explicit messages: cpppo as a Logix controller, and pylogix as its client."""


def serve(host, port, reading, commanded):
    from cpppo.server.enip import device
    from cpppo.server.enip.main import main

    class Tag(device.Attribute):
        def __getitem__(self, key):
            return [reading] if self.name == "Measured" else super().__getitem__(key)

        def __setitem__(self, key, values):
            super().__setitem__(key, values)
            if self.name == "Setpoint":
                commanded(*values)

    words = ["--no-config", "--no-udp", f"--address={host}:{port}", "Measured=INT", "Setpoint=INT"]
    main(words, attribute_class=Tag)


def operate(host, port, setpoint):
    import pylogix

    with pylogix.PLC(host, port=port, timeout=20) as controller:
        read, written = controller.Read("Measured"), controller.Write("Setpoint", setpoint)
    assert read.Status == written.Status == "Success", (read, written)
    return {"read": read.Value}
