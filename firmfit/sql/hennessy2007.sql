-- Hennessy and Whited (2007), appendix C.

-- rule: reported in US dollars
SELECT row FROM sample WHERE "curcd" = 'USD';

-- rule: fiscal years {first_year} to {last_year}
SELECT row FROM sample WHERE year BETWEEN $first_year AND $last_year;

-- rule: {item} is positive
-- each: positive
SELECT row FROM sample WHERE "{item}" > 0;

-- rule: {item} is reported
-- each: reported
SELECT row FROM sample WHERE "{item}" IS NOT NULL;

-- rule: firms with {min_years} or more consecutive years
SELECT row FROM sample SEMI JOIN (FROM spells WHERE years >= $min_years) USING (firm);

-- rule: not in utilities, finance or public service
SELECT row FROM sample
WHERE "sic" IS NULL OR NOT ("sic" // 100 = 49 OR "sic" // 1000 = 6 OR "sic" > 9000);

-- rule: firms in the split {split}
-- stage: 2
-- each: thirds
SELECT row FROM sample WHERE "{item}" = $third;
