# What `abmonitor demo` runs. It adds the address of its embedded broker.
kafka:
  topics: [displays, clicks]
refresh_seconds: 1

measures:
  displays: {event: display}
  clicks: {event: click}

metrics:
  ctr: {numerator: clicks, denominator: displays}

experiments:
  ranker:
    control: current
    variants: {current: 0.5, new: 0.5}
    metrics: [ctr]
    expected_lift: 0.15
  button-colour:
    control: blue
    variants: {blue: 0.5, green: 0.5}
    metrics: [ctr]
    expected_lift: 0.15
