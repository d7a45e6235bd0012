from collections import Counter

from streamfit.service.streams.losses import LossEstimator


def test_small_losses_add_up_in_proportion_to_each_stream():
    losses, lost = LossEstimator(), Counter()
    losses.count_messages(100)
    losses.count_events("busy", 990)
    losses.count_events("rare", 10)
    for _ in range(50):
        losses.count_lost(1)
        lost.update(losses.take_lost_events())
    assert lost == {"busy": 495, "rare": 5}


def test_a_loss_before_any_message_is_judged_by_the_first_ones():
    losses = LossEstimator()
    losses.count_lost(7)
    assert losses.take_lost_events() == {}
    losses.count_messages(2)
    losses.count_events("a", 20)
    assert losses.take_lost_events() == {"a": 70}
    assert losses.take_lost_events() == {}
