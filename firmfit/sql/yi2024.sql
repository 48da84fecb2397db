-- Yi (2024), section 3.1. Capital stocks come from the fixed-asset notes of all loaded years.

-- rule: A shares
SELECT row FROM sample
WHERE "markettype" IS NULL OR CAST("markettype" AS INTEGER) NOT IN (2, 8);

-- rule: manufacturers
SELECT row FROM sample WHERE starts_with("nnindcd", 'C');

-- rule: years {first_year} to {last_year}
SELECT row FROM sample WHERE year BETWEEN $first_year AND $last_year;

-- rule: fixed assets are classified
-- stage: 2
SELECT row FROM sample WHERE "gross_total" IS NOT NULL AND "gross_real_estate" IS NOT NULL;

-- rule: real estate lies between zero and total fixed assets
-- stage: 2
SELECT row FROM sample WHERE "gross_real_estate" BETWEEN 0 AND "gross_total";

-- rule: firms with {min_years} or more consecutive years
-- stage: 2
SELECT row FROM sample SEMI JOIN (FROM spells WHERE years >= $min_years) USING (firm);
