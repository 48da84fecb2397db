-- Bond and Söderbom (2009) use simulated data only. This is a conventional sample for Q
-- regressions, on which their model can be estimated.

-- rule: reported in US dollars
-- when: compustat
SELECT row FROM sample WHERE "curcd" = 'USD';

-- rule: manufacturers
-- when: compustat
SELECT row FROM sample WHERE "sic" BETWEEN 2000 AND 3999;

-- rule: gross plant of at least {min_capital:g} million
-- when: compustat
SELECT row FROM sample WHERE "ppegt" >= $min_capital;

-- rule: years {first_year} to {last_year}
-- stage: 2
SELECT row FROM sample WHERE year BETWEEN $first_year AND $last_year;

-- rule: {item} is known
-- stage: 2
-- each: known
SELECT row FROM sample WHERE "{item}" IS NOT NULL;
