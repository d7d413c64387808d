from itertools import permutations

from overlay.core.delivery.range_set import RangeSet


def holding(*numbers):
    received = RangeSet()
    for number in numbers:
        received.add(number)
    return received


def starts(ack):
    return [start for start, _ in ack.ranges]


def test_an_ack_with_little_room_names_the_ranges_that_pieces_last_came_for():
    received = holding(50, 40, 30, 20, 10)
    assert starts(received.ack(2)) == [10, 20]
    assert received.is_duplicate(40)
    assert starts(received.ack(2)) == [10, 40]
    assert starts(received.ack(0)) == []


def test_the_rest_of_an_ack_names_the_highest_ranges():
    received = holding(*range(200, 0, -2))
    assert starts(received.ack(100)) == [*range(2, 34, 2), *range(170, 202, 2)]


def test_the_first_missing_number_lies_past_the_range_that_holds_the_start():
    received = holding(0, 1, 4, 5, 9)
    assert [received.first_missing(start) for start in (0, 3, 4, 5, 6, 9)] == [2, 3, 6, 6, 6, 10]


def test_neighbouring_numbers_make_one_range_in_whatever_order_they_come():
    for numbers in permutations([4, 5, 6]):
        assert holding(*numbers).ack(9).ranges == [(4, 7)]
