-- Put before every rule: each run of consecutive years that a firm has left, with its length.
WITH spells AS (
    SELECT firm, count(*) AS years
    FROM (SELECT firm, year - row_number() OVER (PARTITION BY firm ORDER BY year) AS run FROM sample)
    GROUP BY firm, run
)
