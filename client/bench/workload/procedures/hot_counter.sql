-- Accounts, and the counter.
CREATE TABLE a (id integer PRIMARY KEY, value bigint NOT NULL) WITH (fillfactor = 80);
CREATE TABLE n (id integer PRIMARY KEY, value bigint NOT NULL) WITH (fillfactor = 80);

-- The counter comes last, so that its lock is held for the shortest time.
CREATE FUNCTION hot_counter(account integer, counter integer) RETURNS bigint[] AS $$
BEGIN
    UPDATE a SET value = value + 1 WHERE id = account;
    UPDATE n SET value = value - 1 WHERE id = counter AND value > 0;
    IF FOUND THEN
        RETURN '{}';
    END IF;
    UPDATE a SET value = value - 1 WHERE id = account;
    RETURN NULL;
END $$ LANGUAGE plpgsql;
