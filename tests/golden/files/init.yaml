# Drafted from 7,262 events of events.
# Events seen: view 4,138, order 2,102, seen 1,022.
# Review each GUESS, then run: abmonitor check -c THIS_FILE

events:
  fields:
    user: user_id  # GUESS: the id by which users were randomised
    experiment: experiment  # GUESS: it stands beside the variant
    variant: variant  # GUESS: by its name, its few values, and how they split the users
    event: event  # GUESS: by its name and values
    time: timestamp  # GUESS: its values are times

measures:
  order: {event: order}  # seen 2,102 times
  order_amount: {event: order, value: amount}  # GUESS: a number worth adding up

metrics:
  order_per_user: {numerator: order, denominator: users}
  order_amount_per_user: {numerator: order_amount, denominator: users}

experiments:
  plain:
    control: A  # GUESS: the first of the largest variants
    variants: {A: 0.6, B: 0.4}  # GUESS: set the planned shares; users seen: A 746, B 485
    variant_field: variant  # events without it are left out
    metrics: [order_per_user, order_amount_per_user]  # GUESS: keep those that decide the test
    per_user: true  # caps, `users` and exposures need a row for each user
    exposure: [view, order]  # GUESS: it has the variant; a user's later events are attributed to it
  ledger:
    control: A  # GUESS: the first of the largest variants
    variants: {A: 0.5, B: 0.5}  # GUESS: set the planned shares; users seen: A 433, B 417
    metrics: [order_per_user, order_amount_per_user]  # GUESS: keep those that decide the test
    per_user: true  # caps, `users` and exposures need a row for each user
    exposure: seen  # GUESS: it has the variant; a user's later events are attributed to it
