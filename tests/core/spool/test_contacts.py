from dataclasses import replace

import pytest

from overlay.core.spool.contacts import CONTACTS_MAX, Contacts
from overlay.core.spool.store import Store
from overlay.testing.fleet import Fleet
from tests.support.parts import T0, environment, member, revoke


class Book:
    def __init__(self):
        self.env = environment()
        self.store = Store(self.env, T0, 10**6)
        self.contacts = Contacts(self.env, self.store)

    def changes(self):
        return {key: row for key, row in self.store.take_changes(T0).items() if key != b"clock"}


@pytest.mark.parametrize(
    ("later_s", "live", "kept"), [(1, 0, 1), (0, 0, 0), (-1, 0, 0), (-1, 1, 1)]
)
def test_a_certificate_replaces_an_older_one_or_any_if_it_is_in_use(later_s, live, kept):
    book, first = Book(), member("a")
    second = replace(first, not_before_s=first.not_before_s + later_s, der=b"second")
    book.contacts.learn(first)
    assert book.changes() == {b"ma": first.der}
    book.contacts.learn(first, live=True)
    assert book.changes() == {}
    book.contacts.learn(second, live=True) if live else book.contacts.learn(second)
    assert book.contacts.get("a") == (second if kept else first)


def test_a_revoked_contact_is_gone_unless_the_configuration_has_a_good_certificate():
    book = Book()
    book.contacts.learn(member("a"))
    assert not book.contacts.is_revoked("a") and not book.contacts.is_revoked("unknown")
    revoke(book.env, "a")
    assert book.contacts.get("a") is None and book.contacts.is_revoked("a")
    renewed = replace(member("a"), serial=999)
    book.env.set_identity(replace(book.env.identity, peers=(member("b"), member("a"), renewed)))
    assert book.contacts.get("a") == renewed and not book.contacts.is_revoked("a")


def test_loading_keeps_good_certificates_and_deletes_foreign_and_damaged_ones():
    book = Book()
    book.env.set_identity(replace(book.env.identity, peers=(member("wayside"),)))
    foreign = Fleet(2).train("b").identity.member
    rows = {b"ma": member("a").der, b"mb": foreign.der, b"mc": b"damaged"}
    rows |= {b"r%d" % number: b"" for number in range(396)}
    assert len(list(book.contacts.load(rows))) == 3 + 1
    assert book.contacts.get("a") == member("a") and book.env.counters == {"spool_damaged": 1}
    assert book.changes() == {b"mb": None, b"mc": None, b"mwayside": member("wayside").der}


def test_the_contact_that_was_learnt_longest_ago_makes_room():
    book = Book()
    for number in range(CONTACTS_MAX):
        book.contacts.learn(replace(member("a"), name=str(number)))
    book.contacts.learn(replace(member("b"), name="0"), live=True)
    book.contacts.learn(member("b"))
    assert book.contacts.get("0") and book.contacts.get("1") is None
    assert book.changes()[b"m1"] is None and book.env.counters == {"spool_contacts_dropped": 1}
