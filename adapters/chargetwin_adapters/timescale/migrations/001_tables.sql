-- `shadow` is empty for what the commanding control set did, and otherwise names the shadow's set.

-- How far each journal has been stored. It moves in the same transaction as the rows.
CREATE TABLE chargetwin.cursors (
    site text, journal bigint, seq bigint NOT NULL, senders jsonb NOT NULL, PRIMARY KEY (site, journal)
);

-- Every journalled message, once. `time` is when the broker took it, and `problem` why it was set aside.
CREATE TABLE chargetwin.messages (
    time timestamptz NOT NULL, site text NOT NULL, journal bigint NOT NULL, seq bigint NOT NULL,
    subject text NOT NULL, body text NOT NULL, problem text
);
CREATE UNIQUE INDEX ON chargetwin.messages (time, site, journal, seq);

-- A source is an asset, a plug as `station.plug`, a PMU, `pcc` or `grid`.
CREATE TABLE chargetwin.readings (
    time timestamptz NOT NULL, site text NOT NULL, source text NOT NULL,
    p_kw float8, q_kvar float8, soc float8, v_pu float8, current_a float8, frequency_hz float8
);
CREATE INDEX ON chargetwin.readings (site, source, time);
CREATE INDEX ON chargetwin.readings USING brin (time);

CREATE TABLE chargetwin.setpoints (
    time timestamptz NOT NULL, site text NOT NULL, shadow text NOT NULL, asset text NOT NULL,
    p_kw float8 NOT NULL, q_kvar float8, limited_by text
);
CREATE INDEX ON chargetwin.setpoints (site, asset, time);

-- `kind` is part, plugin, device or count. `value` is a step's milliseconds, a reading's age or a count.
CREATE TABLE chargetwin.status (
    time timestamptz NOT NULL, site text NOT NULL, shadow text NOT NULL, kind text NOT NULL,
    name text NOT NULL, state text, value float8
);
CREATE INDEX ON chargetwin.status (site, kind, time);

-- The value in force over each interval. A later schedule replaces only what had not begun.
CREATE TABLE chargetwin.schedules (
    time timestamptz, site text, shadow text, name text, until timestamptz NOT NULL, value float8 NOT NULL,
    published timestamptz NOT NULL, PRIMARY KEY (site, shadow, name, time)
);

CREATE TABLE chargetwin.sessions (
    site text, asset text, plug text, id text, arrival timestamptz, last_seen timestamptz NOT NULL,
    delivered_kwh float8, wanted_kwh float8, peak_kw float8 NOT NULL, soc_arrival float8, soc_departure float8,
    PRIMARY KEY (site, asset, arrival, plug, id)
);

-- Prices and sky classes, as feeds sent them.
CREATE TABLE chargetwin.histories (
    site text, name text, time timestamptz, until timestamptz NOT NULL, value float8, label text,
    PRIMARY KEY (site, name, time)
);

-- `kind` is ok, waiting, failed, notice, order or gap.
CREATE TABLE chargetwin.events (
    time timestamptz NOT NULL, site text NOT NULL, shadow text NOT NULL, kind text NOT NULL,
    source text NOT NULL, text text NOT NULL
);
CREATE INDEX ON chargetwin.events (site, time);
