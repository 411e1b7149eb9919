from modware.daemon.windows import logfile


def test_the_log_turns_over_within_its_bounds_while_a_viewer_holds_it(tmp_path, monkeypatch):
    monkeypatch.setattr(logfile, "MAX_BYTES", 50)
    lines = [b"%04d\n" % number for number in range(205)]
    (neighbour := tmp_path / "line.1-b.1.log").touch()
    log = logfile.LogFile(path := tmp_path / "line.1.log")
    with path.open("rb"):
        for line in lines:
            log.write(line)
    kept = [tmp_path / f"line.1.{number}.log" for number in range(21 - logfile.KEPT, 21)]
    assert set(tmp_path.iterdir()) == {neighbour, path, *kept}
    assert b"".join(each.read_bytes() for each in (*kept, path)) == b"".join(lines[-45:])
