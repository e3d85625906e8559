kafka:
  topics: [events]
  ledger_partitions: 2
measures:
  views: {event: view}
  orders: {event: order}
  latency: {event: view, value: millis}
  revenue: {event: order, value: amount, default: 0}
  buyers: {event: order, cap: 1, within: 2d}
metrics:
  order_rate: {numerator: orders, denominator: views}
  revenue: {numerator: revenue}
  slow: {quantile: 0.9, of: latency, better: lower}
  conversion: {numerator: buyers, denominator: users}
segments:
  os: {field: os, values: [ios, android]}
experiments:
  plain:
    control: A
    variants: {A: 3, B: 1}
    phases:
      - {from: 2026-03-04, variants: {A: 1, B: 1}}
    metrics: [order_rate, revenue]
    guardrails: {slow: 0.1}
    segments: [os]
    min_duration: 7d
    replicates: 64
  ledger:
    control: A
    variants: {A: 1, B: 1}
    start: 2026-03-03
    end: 2026-03-09
    final_look: true
    metrics: [conversion, revenue]
    guardrails: {slow: 0.1}
    segments: [os]
    per_user: true
    exposure: seen
    cuped: 2d
    replicates: 64
