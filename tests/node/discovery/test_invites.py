import textwrap

import pytest
from hypothesis import given

from shoal._config.private_swarm import read_swarm_key
from shoal._discovery import invite
from shoal.errors import InvalidInput
from shoal_protocol.wire import Multiaddr, PrivateKey
from tests.support.damage import damaged

KEY = bytes(range(32))
PEER = PrivateKey(bytes(32)).peer_id


def invite_to(*addrs):
    return invite.encode(KEY, PEER, list(map(Multiaddr.parse, addrs)))


TEXT = invite_to("/ip4/10.0.0.1/tcp/4001")
INVITE = (KEY, (f"/ip4/10.0.0.1/tcp/4001/p2p/{PEER}",), PEER, None)


def test_an_invite_is_one_plain_word():
    assert TEXT.isalnum()
    assert invite.decode(TEXT) == INVITE


@pytest.mark.parametrize(
    "text",
    [f" {TEXT}\r\n", f'"{TEXT}"', f"`{TEXT}`.", TEXT.upper(), "\n> ".join(textwrap.wrap(TEXT, 40))],
)
def test_an_invite_survives_mail_and_chat(text):
    assert invite.decode(text) == INVITE


def test_far_reaching_addresses_come_first_and_loopback_only_as_a_last_resort():
    lan, loopback, public = "/ip6/fd00::1/tcp/1", "/ip4/127.0.0.1/tcp/1", "/dns/example.com/tcp/1"
    assert invite.decode(invite_to(loopback, lan, public)).addrs == (
        f"{public}/p2p/{PEER}",
        f"{lan}/p2p/{PEER}",
    )
    assert invite.decode(invite_to(loopback)).addrs == (f"{loopback}/p2p/{PEER}",)


def test_the_first_address_is_kept_among_many_public_ones():
    first, others = "/ip4/192.168.1.1/tcp/1", [f"/ip6/2a00::{n}/tcp/1" for n in range(1, 12)]
    assert f"{first}/p2p/{PEER}" in invite.decode(invite_to(first, *others)).addrs


def test_an_invite_cut_short_anywhere_says_so_without_quoting_it():
    for length in range(len("shoal1"), len(TEXT)):
        with pytest.raises(InvalidInput, match="cut short") as caught:
            invite.decode(TEXT[:length])
        assert TEXT[6:16] not in str(caught.value)


def test_an_address_is_not_an_invite():
    with pytest.raises(InvalidInput, match="not an invite"):
        invite.decode(INVITE[1][0])


@given(damaged(TEXT.encode()))
def test_damage_never_gives_another_key_or_address(data):
    try:
        assert invite.decode(data.decode("latin-1")) == INVITE
    except InvalidInput as error:
        assert "shoal invite" in str(error)


def test_a_bad_key_file_is_named_with_the_cause(tmp_path):
    path = tmp_path / "swarm.key"
    with pytest.raises(InvalidInput, match=r"swarm\.key: No such file"):
        read_swarm_key(path)
    path.write_bytes(b"x" * 100_000)
    with pytest.raises(InvalidInput, match=r"swarm\.key is not a swarm key: its first line"):
        read_swarm_key(path)
