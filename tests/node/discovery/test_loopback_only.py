"""What a node says when no other machine could call it."""

from shoal_simnet import Cluster


def test_invite_warns_and_doctor_agrees_until_there_is_an_outside_address():
    with Cluster() as cluster:
        lone = cluster.add_node("--private")
        assert "works on this machine only" in lone.json("invite")["warnings"][0]
        found = {check["name"]: check["found"] for check in lone.json("doctor")["checks"]}
        assert "nothing but loopback" in found["reachability"]

        outside = {"SHOAL_ANNOUNCE": "/dns/files.example/tcp/4001"}
        forwarded = cluster.add_node("--private", bootstrap=[], env=outside)
        assert forwarded.json("invite")["warnings"] == []
