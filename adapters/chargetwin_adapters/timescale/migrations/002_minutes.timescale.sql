SELECT create_hypertable(
    'chargetwin.' || name, by_range('time', INTERVAL '1 day'), create_default_indexes => false
) FROM unnest(ARRAY['messages', 'readings', 'setpoints', 'status']) AS name;

ALTER TABLE chargetwin.messages SET (
    timescaledb.compress, timescaledb.compress_segmentby = 'site, journal', timescaledb.compress_orderby = 'time, seq'
);
ALTER TABLE chargetwin.readings SET (
    timescaledb.compress, timescaledb.compress_segmentby = 'site, source', timescaledb.compress_orderby = 'time'
);
ALTER TABLE chargetwin.setpoints SET (
    timescaledb.compress, timescaledb.compress_segmentby = 'site, asset', timescaledb.compress_orderby = 'time'
);
ALTER TABLE chargetwin.status SET (
    timescaledb.compress, timescaledb.compress_segmentby = 'site, kind, name', timescaledb.compress_orderby = 'time'
);

CREATE MATERIALIZED VIEW chargetwin.minutes
WITH (timescaledb.continuous, timescaledb.materialized_only = false) AS
SELECT time_bucket(INTERVAL '1 minute', time) AS time, site, source,
    avg(p_kw) AS p_kw, avg(q_kvar) AS q_kvar, avg(soc) AS soc, avg(v_pu) AS v_pu,
    avg(current_a) AS current_a, avg(frequency_hz) AS frequency_hz, min(p_kw) AS p_min_kw, max(p_kw) AS p_max_kw
FROM chargetwin.readings GROUP BY 1, 2, 3 WITH NO DATA;

SELECT add_continuous_aggregate_policy(
    'chargetwin.minutes', INTERVAL '8 days', INTERVAL '2 minutes', INTERVAL '5 minutes'
);
