-- Accounts.
CREATE TABLE a (id integer PRIMARY KEY, value bigint NOT NULL) WITH (fillfactor = 80);

-- The lower account comes first, so no two calls deadlock.
CREATE FUNCTION transfer(low integer, high integer, amount bigint) RETURNS bigint[] AS $$
BEGIN
    UPDATE a SET value = value - amount WHERE id = low;
    UPDATE a SET value = value + amount WHERE id = high;
    RETURN '{}';
END $$ LANGUAGE plpgsql;
