CREATE VIEW chargetwin.minutes_of_readings AS
SELECT date_bin('1 minute', time, TIMESTAMPTZ '2000-01-01 00:00Z') AS time, site, source,
    avg(p_kw) AS p_kw, avg(q_kvar) AS q_kvar, avg(soc) AS soc, avg(v_pu) AS v_pu,
    avg(current_a) AS current_a, avg(frequency_hz) AS frequency_hz, min(p_kw) AS p_min_kw, max(p_kw) AS p_max_kw
FROM chargetwin.readings GROUP BY 1, 2, 3;

-- The writer moves a minute here when it deletes the readings under it.
CREATE TABLE chargetwin.minutes_kept AS SELECT * FROM chargetwin.minutes_of_readings;
CREATE UNIQUE INDEX ON chargetwin.minutes_kept (site, source, time);
CREATE INDEX ON chargetwin.readings (site, source, date_bin('1 minute', time, TIMESTAMPTZ '2000-01-01 00:00Z'));

CREATE VIEW chargetwin.minutes AS
SELECT * FROM chargetwin.minutes_kept UNION ALL SELECT * FROM chargetwin.minutes_of_readings;
