-- The customer's id for each name, the checking balances and the savings balances.
CREATE TABLE a (id integer PRIMARY KEY, value bigint NOT NULL);
CREATE TABLE c (id integer PRIMARY KEY, value bigint NOT NULL) WITH (fillfactor = 80);
CREATE TABLE s (id integer PRIMARY KEY, value bigint NOT NULL) WITH (fillfactor = 80);

-- Writers lock every balance that they read, and Balance reads in one statement, so the calls are
-- serializable. Savings are locked before checking, and checking by id, so none deadlock.
CREATE FUNCTION smallbank(name integer, other_name integer, kind bigint, amount bigint)
RETURNS bigint[] AS $$
DECLARE
    customer bigint;
    other bigint;
    saved bigint;
    held bigint;
BEGIN
    SELECT value INTO customer FROM a WHERE id = name;
    CASE kind
    WHEN 0 THEN -- Balance
        SELECT s.value, c.value INTO saved, held FROM s, c WHERE s.id = customer AND c.id = customer;
        RETURN ARRAY[saved + held];
    WHEN 1 THEN -- DepositChecking
        UPDATE c SET value = value + amount WHERE id = customer;
        RETURN '{}';
    WHEN 2 THEN -- TransactSaving
        UPDATE s SET value = value + amount WHERE id = customer AND value + amount >= 0;
        RETURN CASE WHEN FOUND THEN '{}'::bigint[] END;
    WHEN 3 THEN -- Amalgamate
        SELECT value INTO other FROM a WHERE id = other_name;
        SELECT value INTO saved FROM s WHERE id = customer FOR UPDATE;
        IF other < customer THEN
            PERFORM FROM c WHERE id = other FOR UPDATE;
        END IF;
        SELECT value INTO held FROM c WHERE id = customer FOR UPDATE;
        UPDATE s SET value = 0 WHERE id = customer;
        UPDATE c SET value = 0 WHERE id = customer;
        UPDATE c SET value = value + saved + held WHERE id = other;
        RETURN ARRAY[saved, held];
    WHEN 4 THEN -- WriteCheck
        SELECT value INTO saved FROM s WHERE id = customer FOR SHARE;
        SELECT value INTO held FROM c WHERE id = customer FOR UPDATE;
        amount := amount + (saved + held < amount)::integer;
        UPDATE c SET value = held - amount WHERE id = customer;
        RETURN ARRAY[amount];
    END CASE;
END $$ LANGUAGE plpgsql;
