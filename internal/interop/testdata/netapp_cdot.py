"""Drives a cluster on loopback with netmiko. Arguments: port, user, password."""

import sys

from netmiko import ConnectHandler


def expect(output: str, text: str) -> None:
    if text not in " ".join(output.split()):
        sys.exit(f"expected {text!r} in:\n{output}")


def main(port: str, user: str, password: str) -> None:
    cluster = ConnectHandler(device_type="netapp_cdot", host="127.0.0.1", port=int(port), username=user, password=password, timeout=120)
    expect(cluster.find_prompt(), "cluster01::>")
    expect(cluster.send_command("volume show -volume vol1 -fields size"), "vs1 vol1 10GB")
    # This is longer than a page, so it needs the driver's "rows 0" to have worked.
    expect(cluster.send_command("man"), "vserver show")

    # The command is longer than the terminal is wide.
    create = "volume create -vserver vs1 -volume driven -aggregate aggr1 -size 1GB -state offline -comment " + "x" * 40
    expect(cluster.send_command(create), "Job succeeded")
    expect(cluster.send_command("volume delete driven", expect_string=r"\{y\|n\}"), "Are you sure")
    expect(cluster.send_command("y", expect_string="::>"), "Job succeeded")

    expect(cluster.send_config_set(["volume flexcache threshold modify -max-xlds 99"]), "cluster01::*>")
    if cluster.check_config_mode():
        sys.exit("the driver could not leave diagnostic privilege")
    cluster.config_mode()
    expect(cluster.send_command("volume flexcache threshold show -fields max-xlds"), "99")
    cluster.disconnect()


main(*sys.argv[1:])
