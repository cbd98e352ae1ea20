-- What a panel plots: every reading over a short, recent span, and minute means over any other.
CREATE FUNCTION chargetwin.plotted(since timestamptz, until timestamptz)
RETURNS SETOF chargetwin.readings LANGUAGE sql STABLE AS $$
    SELECT * FROM chargetwin.readings
    WHERE until - since <= INTERVAL '6 hours' AND since > now() - INTERVAL '14 days'
        AND time BETWEEN since AND until
    UNION ALL
    SELECT time, site, source, p_kw, q_kvar, soc, v_pu, current_a, frequency_hz FROM chargetwin.minutes
    WHERE NOT (until - since <= INTERVAL '6 hours' AND since > now() - INTERVAL '14 days')
        AND time BETWEEN since AND until
$$;
