import pytest

from shoal_protocol import FormatError
from shoal_protocol.membership.invites import InviteToken, read_pass, sign_pass
from shoal_protocol.membership.messages import MAX_MESSAGE_BYTES, RosterPage, pages_of
from shoal_protocol.membership.profiles import Profiles, check_name, sign_profile
from shoal_protocol.membership.records import MAX_RECORD_BYTES
from tests.support.rosters import SWARM, key

A, B = key(1), key(2)


@pytest.mark.parametrize("name", ["gpu", "Ana's laptop", "<b>x</b>", "gpu.lab.example", "名前"])
def test_a_name_is_any_text(name):
    assert sign_profile(A, SWARM, 1, name).name == name


@pytest.mark.parametrize(
    "name", ["", " a", "a\x1b[2J", "a\nb", "\u202egpu", "\udcff", "é" * 65, "/ip4", str(B.peer_id)]
)
def test_a_name_that_could_mislead_a_terminal_or_a_command_is_refused(name):
    with pytest.raises(FormatError, match="the name"):
        check_name(name)


def test_the_newest_profile_wins_in_any_order_and_only_its_bucket_is_sent():
    others = [sign_profile(key(n), SWARM, 1, "other") for n in range(2, 66)]
    versions = [sign_profile(A, SWARM, n, name) for n, name in [(1, "a"), (2, "b"), (2, "c")]]
    forwards, backwards, behind = Profiles(), Profiles(), Profiles()
    for profiles, own in (forwards, versions), (backwards, versions[::-1]), (behind, versions[:1]):
        for profile in [*others, *own]:
            profiles.add(profile)
    assert forwards.digests() == backwards.digests()
    sent = forwards.differing_from(behind.digests())
    assert forwards.get(A.peer_id) in sent and len(sent) < 16


def test_no_term_of_a_token_can_be_changed():
    token = InviteToken(bytes(12), True, True, 1_800_000_000, b"nonce!").signed(A)
    assert InviteToken.decode(token.encode()).is_from(A)
    assert not token.is_from(B)
    for change in ({"once": False}, {"expires": 0}, {"nonce": bytes(6)}, {"secret": b"s" * 12}):
        assert not token._replace(**change).is_from(A)


def test_a_pass_cannot_be_given_to_another_machine():
    granted = sign_pass(A, SWARM, B.peer_id, bytes(32), 1)
    with pytest.raises(FormatError, match="signature"):
        read_pass(granted.encoded.replace(B.peer_id, key(3).peer_id), SWARM)


def test_pages_fit_a_message_and_hold_no_oversized_record():
    records, profiles = [bytes(MAX_RECORD_BYTES)] * 100, [b"p"] * 30_000
    encoded = [page.encode() for page in pages_of(records, profiles)]
    pages = list(map(RosterPage.decode, encoded))
    assert max(map(len, encoded)) <= MAX_MESSAGE_BYTES
    assert [page.more for page in pages] == [True] * (len(pages) - 1) + [False]
    assert [it for page in pages for it in (*page.records, *page.profiles)] == records + profiles
    with pytest.raises(FormatError, match="of over"):
        RosterPage.decode(RosterPage([bytes(MAX_RECORD_BYTES + 1)], [], False).encode())
