"""The two halves of a handshake, with each frame passed between them by hand."""

from dataclasses import replace
from itertools import pairwise

import pytest

from overlay.core.crypto.identity import Member, public_key_of
from overlay.core.crypto.session import REKEY_AFTER_US
from overlay.core.handshake import credentials
from overlay.core.handshake.initiator import ATTEMPT_US, COOKIE_US, HOLD_BACK_US, Initiator
from overlay.core.handshake.responder import OFFER_US, REPEATS_MAX, Responder
from overlay.core.path.state import Trigger
from overlay.core.timers import HANDSHAKE, REKEY, SESSION_DOUBT
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames
from overlay.core.wire.structs import Rejected, decode_introduction_untrusted
from overlay.testing.fleet import VALID_S, Fleet
from tests.support.parts import T0, Parts, environment, fleet, member, revoke

ADDRESS = "udp", ("10.0.0.1", 1)


class Ends(Parts):
    def __init__(self, remote=None):
        super().__init__()
        self.wifi, self.now, self.session = self.path(), T0, None
        self.path("cold")
        self.wifi.change(T0, Trigger.WANTED)
        self.train = Initiator(self.env, self.timers, T0, remote or member("wayside"))
        self.far = environment("wayside")
        self.wayside = Responder(self.far, lambda _: b"")

    def sent(self):
        datagrams = self.env.output.take().datagrams
        assert all(address == ("wifi", None) for address, _ in datagrams)
        return [frame for _, frame in datagrams]

    def flush(self, after_us=0):
        self.now += after_us
        self.train.flush(self.now, self.session, self.paths)
        return self.sent()

    def unanswered(self, seconds):
        """The time in seconds of each frame that is sent while nothing comes back."""
        began_us, frames_sent = self.now, []
        while (due_us := self.timers.due[HANDSHAKE]) < began_us + seconds * SECOND:
            frames_sent += [
                ((due_us - began_us) / SECOND, f) for f in self.flush(due_us - self.now)
            ]
        return frames_sent

    def answer(self, frame):
        return self.wayside.answer(self.now, ADDRESS, frame)

    def join(self):
        self.session = self.train.receive_hello(self.now, self.answer(self.flush()[0]))[0]
        return self


def refusal(call, *arguments):
    with pytest.raises(Rejected) as caught:
        call(*arguments)
    return caught.value.counter


def times_of(kind, frames_sent):
    return [at_s for at_s, frame in frames_sent if frame[0] == kind]


def gaps(times):
    return [after - before for before, after in pairwise(times)]


def wayside_with(key=b"k" * 32, later_s=1):
    valid_s = VALID_S | {"not_before_s": VALID_S["not_before_s"] + later_s}
    return fleet().issuer.issue("wayside", "wayside", public_key_of(key), serial=900, **valid_s)


def test_one_round_trip_gives_both_ends_the_same_keys_and_leaves_only_the_timer_for_new_ones():
    ends = Ends().join()
    (offer,) = ends.wayside.offers.values()
    assert offer.session.open(ends.session.seal(frames.DATA, 0, b"poll")) == b"poll"
    assert list(ends.timers.running()) == ["rekey", "path 0 silence"]
    assert 0.75 <= (ends.timers.due[REKEY] - T0) / REKEY_AFTER_US <= 1
    assert ends.env.session_ids == {ends.session.local_id} and ends.wifi.loss.bytes_sent > 300
    assert refusal(ends.train.receive_hello, T0, offer.hello) == "handshakes_unasked"
    ends.train.hurry(T0)
    assert ends.flush() == []


def test_a_discover_backs_off_and_gives_way_to_small_knocks_when_nobody_answers():
    ends = Ends()
    sent = ends.unanswered(18)
    discovers, knocks = times_of(frames.KEY_DISCOVER, sent), times_of(frames.HELLO, sent)
    early, late = [t for t in discovers if t < 3], [t for t in discovers if t >= 3]
    for gap, most in zip(gaps(early), [0.1, 0.2, 0.4] + [0.5] * 9, strict=False):
        assert 0.75 * most <= gap <= most
    assert len(late) == 3 and all(4 <= gap <= 4.5 for gap in gaps([early[-1], *late]))
    assert 3 <= knocks[0] <= 3.5 and max(gaps(sorted(knocks + late))) <= 0.5
    asked = times_of(frames.CERTIFICATE_REQUEST, sent)
    assert 1.5 <= asked[0] <= 2.5 and asked[1:] == late
    assert len({frame for at_s, frame in sent if at_s < 1.5}) == 1
    assert len(ends.env.session_ids) == 2
    ends.train.stop()
    assert not ends.env.session_ids and ends.timers.due[HANDSHAKE] == NEVER


def test_the_answer_to_a_knock_brings_a_discover_at_once():
    ends = Ends()
    knock = ends.unanswered(4)[-1][1]
    session_id = frames.ADDRESSED.unpack_from(knock)[1]
    assert knock == frames.HEADER.pack(frames.HELLO, session_id, 0, 0).ljust(len(knock), b"\0")
    assert refusal(ends.train.receive_knock_answer, ends.now, session_id ^ 1) == "hints_ignored"
    ends.train.receive_knock_answer(ends.now, session_id)
    assert ends.flush()[0][0] == frames.KEY_DISCOVER
    assert refusal(ends.train.receive_knock_answer, ends.now, session_id) == "hints_ignored"


@pytest.mark.parametrize(("attempts", "taken"), [(1, True), (2, False)])
def test_a_slow_hello_still_matches_the_discover_before_the_last(attempts, taken):
    ends = Ends()
    hello = ends.answer(ends.flush()[0])
    for _ in range(attempts):
        ends.flush(ATTEMPT_US)
    if taken:
        assert refusal(ends.train.receive_hello, ends.now, hello[:-1]) == "frames_forged"
        assert {ends.train.receive_hello(ends.now, hello)[0].local_id} == ends.env.session_ids
    else:
        assert refusal(ends.train.receive_hello, ends.now, hello) == "handshakes_unasked"


def test_a_discover_that_is_repeated_too_often_must_bring_a_cookie_which_lasts_a_minute():
    ends = Ends()
    (discover,) = ends.flush()
    *hellos, cookie = (ends.answer(discover) for _ in range(REPEATS_MAX + 2))
    assert len(set(hellos)) == 1 and cookie[0] == frames.COOKIE
    assert ends.far.counters == {"handshakes_repeated": REPEATS_MAX + 1, "cookies_sent": 1}

    def take(frame):
        ends.train.receive_cookie(T0, ends.wifi, frame)

    assert refusal(take, cookie[:-1]) == "frames_malformed"
    assert refusal(take, cookie[:1] + bytes(32)) == "handshakes_unasked"
    take(cookie)
    assert ends.answer(ends.sent()[0]) == hellos[0]
    assert refusal(take, cookie) == "handshakes_unasked"
    assert any(ends.flush(COOKIE_US - ATTEMPT_US)[0][-16:])
    assert not any(ends.flush(ATTEMPT_US)[0][-16:])


@pytest.mark.parametrize("returns", [False, True])
def test_a_session_is_renewed_when_no_path_has_been_up_for_a_second(returns):
    ends = Ends().join()
    ends.train.note_reachable(T0, False)
    ends.train.note_reachable(T0 + 500 * MS, returns)
    assert ends.flush(SECOND - 1) == [] and len(ends.flush(1)) == (not returns)
    ends.train.note_reachable(ends.now, returns)
    assert ends.timers.due[SESSION_DOUBT] == NEVER
    assert times_of(frames.HELLO, ends.unanswered(5)) == []


def test_a_reset_starts_a_handshake_and_holds_messages_back_for_two_seconds():
    ends = Ends().join()
    train = ends.train
    train.receive_reset(T0)
    assert len(ends.flush()) == 1 and ends.timers.due[REKEY] == NEVER
    assert refusal(train.receive_reset, T0 + SECOND - 1) == "hints_ignored"
    due_us = ends.timers.due[HANDSHAKE]
    train.receive_reset(now := T0 + SECOND)
    assert ends.timers.due[HANDSHAKE] == due_us
    times = [now + HOLD_BACK_US - 1, now + HOLD_BACK_US, now + HOLD_BACK_US]
    assert [train.holds_back_messages(each) for each in times] == [True, False, False]
    assert [train.end_holding_back(each) for each in times] == [False, True, False]
    train.receive_reset(times[-1])
    assert ends.timers.due[HANDSHAKE] == times[-1]


def test_an_unknown_waysides_certificate_is_asked_for_ever_less_often_and_taken_once():
    ends = Ends(Member.awaited("simulated", "wayside"))
    receive = ends.train.receive_certificate
    assert refusal(receive, T0, b"-" + member("wayside").der) == "handshakes_unasked"
    sent = ends.unanswered(12)
    asked = times_of(frames.CERTIFICATE_REQUEST, sent)
    assert len(asked) == len(sent) and [round(gap - 0.25) for gap in gaps(asked)[-3:]] == [0, 4, 4]
    certificate = ends.answer(sent[0][1])
    assert refusal(receive, ends.now, b"-" + member("wayside-2").der) == "handshakes_impostor"
    assert refusal(receive, ends.now, certificate) == "handshakes_unasked"
    ends.flush(4 * SECOND)
    receive(ends.now, certificate)
    assert ends.join().session


@pytest.mark.parametrize(
    ("later_s", "revoked", "taken"), [(0, False, True), (-1, False, False), (-1, True, True)]
)
def test_an_older_certificate_is_taken_only_in_place_of_a_void_one(later_s, revoked, taken):
    ends = Ends()
    (first,) = ends.flush()
    if revoked:
        revoke(ends.env, "wayside")
    ends.train.learn(T0, wayside_with(later_s=later_s))
    assert [frame != first for frame in ends.flush()] == [True] * taken


def test_a_hello_with_a_certificate_for_another_key_is_an_impostors():
    ends = Ends()
    (discover,) = ends.flush()
    ends.far.set_identity(replace(ends.far.identity, member=wayside_with()))
    assert refusal(ends.train.receive_hello, T0, ends.answer(discover)) == "handshakes_impostor"


def test_a_train_that_has_lost_its_session_comes_as_a_new_incarnation():
    ends = Ends().join()
    ends.train.start(T0)
    assert len(ends.join().wayside.incarnations) == 1
    ends.train.on_session_lost(T0)
    assert len(ends.join().wayside.incarnations) == 2


@pytest.mark.parametrize("under_way", [False, True])
def test_a_successor_renews_an_inherited_session_soon_or_at_once_if_that_had_begun(under_way):
    old, new = Ends().join(), Ends(wayside_with())
    if under_way:
        old.train.start(T0)
    new.session = old.session
    new.train.restore(T0, old.train.save(), has_session=True)
    assert new.train.incarnation == old.train.incarnation and not new.train.under_way
    assert len(new.flush(2 * SECOND - 1) + new.flush(0)) == under_way
    assert old.answer(new.flush(2 * SECOND)[0])[0] == frames.KEY_HELLO


def test_a_responder_refuses_what_is_short_foreign_forged_or_of_another_kind():
    ends = Ends()
    (discover,) = ends.flush()
    body = discover[:-33] + b"?"
    forged = body + frames.mac(credentials.mac_key(member("wayside")), body) + bytes(16)
    request = credentials.certificate_request(ends.env.identity.authority)
    cases = {
        discover[:128]: "frames_malformed",
        discover[:129]: "handshakes_foreign",
        forged: "frames_forged",
        request[:-1]: "handshakes_foreign",
        bytes([frames.COOKIE]) + request[1:]: "frames_malformed",
    }
    assert {frame: refusal(ends.answer, frame) for frame in cases} == cases
    assert len(request) == 517 and not ends.wayside.offers


def test_an_offer_that_is_not_used_is_abandoned_and_leaves_nothing():
    ends = Ends().join()
    wayside = ends.wayside
    wayside.expire(T0 + OFFER_US - 1)
    assert [size for _, size, _ in wayside.bounds(0)] == [1, 1, 1, 0]
    assert wayside.deadline_us == T0 + OFFER_US == T0 + 15 * SECOND
    wayside.expire(T0 + OFFER_US)
    assert [size for _, size, _ in wayside.bounds(0)] == [0] * 4 and wayside.deadline_us == NEVER
    assert ends.far.counters == {"handshakes_abandoned": 1} and not ends.far.session_ids


def test_a_late_copy_of_a_discover_whose_offer_was_taken_is_a_replay():
    ends = Ends()
    (discover,) = ends.flush()
    ends.answer(discover)
    ends.wayside.take(*ends.wayside.offers.values())
    assert refusal(ends.answer, discover) == "frames_replayed"


def test_a_revocation_withdraws_an_offer():
    ends = Ends().join()
    ends.wayside.identity_changed()
    assert ends.wayside.offers
    revoke(ends.far, "train-1")
    ends.wayside.identity_changed()
    assert not ends.wayside.offers


def test_a_successor_repeats_the_offers_of_the_old_process():
    old, new = Ends(), Ends()
    (discover,) = old.flush()
    hello = old.answer(discover)
    new.wayside.restore(old.wayside.save())
    assert new.wayside.save() == old.wayside.save() and new.answer(discover) == hello
    assert (new.wayside.deadline_us, new.far.session_ids) == (T0 + OFFER_US, old.far.session_ids)
    new.wayside.expire(T0 + OFFER_US)
    assert not new.wayside.incarnations


@pytest.mark.parametrize(("in_order", "features"), [(False, 0b1101), (True, 0b1111)])
def test_a_node_says_in_its_introduction_what_it_understands(in_order, features):
    introduction = credentials.introduce(environment(in_order=in_order), bytes(8), 7)
    assert decode_introduction_untrusted(introduction).features == features


def test_a_void_certificate_is_not_learnt_and_none_is_awaited_after_a_stop():
    ends = Ends()
    ends.unanswered(2.6)
    void = wayside_with()
    signed = fleet().issuer.revoke({void.serial: 0}, now_s=0)
    ends.env.set_identity(ends.env.identity.with_revocations([signed]))
    ends.train.learn(ends.now, void)
    assert ends.train.save().remote == member("wayside").save()
    ends.train.stop()
    assert (
        refusal(ends.train.receive_certificate, ends.now, b"-" + void.der) == "handshakes_unasked"
    )


def test_an_incarnation_that_has_begun_outlives_its_offers():
    ends = Ends().join()
    ends.wayside.begin(*ends.wayside.incarnations.values())
    ends.wayside.expire(T0 + OFFER_US)
    assert len(ends.wayside.incarnations) == 1 and not ends.wayside.offers


def test_requests_for_the_certificate_are_answered_at_a_bounded_rate():
    ends = Ends()
    request = credentials.certificate_request(ends.env.identity.authority)
    assert len({ends.answer(request) for _ in range(2000)}) == 1
    assert refusal(ends.answer, request) == "handshakes_limited"


def test_a_certificate_that_was_good_is_foreign_once_its_authority_is_retired():
    env, known = environment(), member("wayside")
    env.set_identity(replace(env.identity, authorities=(Fleet(2).issuer.authority,)))
    assert refusal(credentials.identify, env, known.der, known) == "handshakes_foreign"


def test_a_wayside_that_we_also_join_is_offered_the_id_by_which_it_knows_us_now():
    ends, own_ids = Ends(), [b"1" * 8, b"1" * 8, b"2" * 8]
    ends.wayside = Responder(ends.far, lambda _: own_ids.pop(0))
    offered = []
    for _ in range(3):
        ends.train.start_afresh(T0)
        offered += ends.join().wayside.incarnations.values()
    assert offered[0] is offered[1] and offered[2].id == b"2" * 8


@pytest.mark.parametrize("has_cookie", [False, True])
def test_a_failed_handshake_counts_against_a_host_only_if_that_has_shown_a_cookie(has_cookie):
    ends = Ends()
    revoke(ends.far, "train-1")
    body = ends.flush()[0][:-16]
    proof = frames.mac(ends.wayside.cookies.cookie(T0, ADDRESS), body) if has_cookie else bytes(16)
    assert refusal(ends.answer, body + proof) == "handshakes_revoked"
    hosts = ends.wayside.cookies.hosts.values()
    assert [host.allows(T0, 100) for host in hosts] == [False] * has_cookie
