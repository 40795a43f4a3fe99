//! Requests of each kind, on which drafts are timed.

pub const EDITING: [&str; 6] = [
    "Correct the spelling of this text, and change nothing else.\n\n\
     The old harbour lies at the mouth of a slow river, and for three hundred years it was the only safe place to land \
     along this coast. Fishing boats still leave before dawn, but most of the warehouses have been turned into flats. \
     Visitors can climb the lighthouse on weekends, if the wether allows it. From the top they can see the salt marshes, \
     where thousands of geese spend the winter. The town council plans to repair the northern pier next spring, and has \
     asked residents for their opinons. A public meeting will be held in the libary on the first Monday of the month.",
    "Repeat this notice word for word, but with Thursday in the place of Tuesday.\n\n\
     The lifts in the east wing will be out of service on Tuesday, from seven in the morning until about noon, while their \
     cables are inspected. Staff who cannot use the stairs should tell the front desk by the end of this week, so that a room \
     on the ground floor can be set aside for them. Deliveries that are due on Tuesday will be held at the loading bay and \
     brought up in the afternoon. The west wing is not affected, and its canteen will open an hour earlier than usual. We are \
     sorry for the trouble, and thank you for your patience.",
    "Fix the typos in the following paragraph, and print the whole paragraph.\n\n\
     Bread needs only flour, water, salt and yeast, but it also needs time. Mix the ingrediants in a large bowl until no dry \
     flour is left, then cover the bowl and leave it for half an hour. Fold the dough over itself four times, and repeat this \
     twice more at intervals of twenty minutes. When it has doubled in size, shape it into a ball and let it rise again in a \
     floured basket. Bake it in a very hot oven for fourty minutes, and let it cool completely before you cut it, however good \
     it may smell.",
    "Rename the variable `total` to `amount` in this code, and print all of it.\n\n```python\n\
     def invoice(items, discount, tax_rate):\n    total = 0\n    lines = []\n    for item in items:\n        \
     price = item[\"price\"] * item[\"quantity\"]\n        lines.append(f\"{item['name']}: {price:.2f}\")\n        \
     total += price\n    if discount is not None:\n        lines.append(\"A discount was applied\")\n        \
     total -= discount\n    tax = round(total * tax_rate, 2)\n    lines.append(f\"Tax: {tax:.2f}\")\n    \
     return \"\\n\".join(lines), total + tax\n```",
    "Replace `var` with `let` in this code, and print all of it.\n\n```javascript\n\
     function groupByOwner(tasks) {\n  var groups = {};\n  for (const task of tasks) {\n    if (task.archived) {\n      \
     continue;\n    }\n    var owner = task.owner || \"nobody\";\n    if (!groups[owner]) {\n      groups[owner] = [];\n    }\n    \
     groups[owner].push({ title: task.title, due: task.due });\n  }\n  for (const list of Object.values(groups)) {\n    \
     list.sort((a, b) => a.due - b.due);\n  }\n  return groups;\n}\n```",
    "Change the port to 9090 in this file, and print the whole file.\n\n```yaml\n\
     server:\n  host: localhost\n  port: 8080\n  workers: 4\n  timeout_seconds: 30\ndatabase:\n  driver: postgres\n  \
     name: inventory\n  pool_size: 10\n  retry_on_failure: true\nlogging:\n  level: warning\n  format: json\n  \
     rotate_daily: true\n  keep_files: 14\nfeatures:\n  search: enabled\n  exports: enabled\n  reminders: disabled\n\
     cache:\n  backend: memory\n  max_entries: 5000\n  expire_minutes: 15\n```",
];

pub const PROSE: [&str; 5] = [
    "Write a long story about a lighthouse keeper who finds a letter in a bottle.",
    "Explain in detail why the sky is blue by day and red at sunset.",
    "Write a letter to a friend about moving to a new city.",
    "Discuss the advantages and disadvantages of working from home.",
    "Describe how the printing press changed life in Europe.",
];

pub const CODE: [&str; 5] = [
    "Write a Python function that merges two sorted lists, with a docstring and an example.",
    "Write a Python class for a bank account, with deposits, withdrawals and a history.",
    "Write a JavaScript function that counts how often each word occurs in a text.",
    "Write a C program that reads numbers from standard input and prints their mean.",
    "Write a Python script that reads a CSV file and prints the sum of each column.",
];

/// Each with the keys of its reply and their types.
pub const FORMS: [(&str, [(&str, &str); 4]); 5] = [
    (
        "Describe an order of three chairs as JSON.",
        [
            ("name_of_the_product_that_was_ordered", "string"),
            ("number_of_items_in_this_order", "integer"),
            ("price_of_each_item_in_whole_euros", "integer"),
            ("is_eligible_for_free_express_delivery", "boolean"),
        ],
    ),
    (
        "Give tomorrow's weather in Oslo as JSON.",
        [
            ("forecast_location_city_name", "string"),
            ("highest_temperature_in_degrees_celsius", "integer"),
            ("probability_of_precipitation_in_percent", "integer"),
            ("severe_weather_warning_is_in_effect", "boolean"),
        ],
    ),
    (
        "Describe the planet Mars as JSON.",
        [
            ("commonEnglishNameOfThePlanet", "string"),
            ("numberOfKnownNaturalSatellites", "integer"),
            ("lengthOfOneYearInEarthDays", "integer"),
            ("hasBeenVisitedByRoboticMissions", "boolean"),
        ],
    ),
    (
        "Classify this review as JSON: The room was clean, but the street was loud.",
        [
            ("overall_sentiment_of_the_review", "string"),
            ("estimated_star_rating_from_one_to_five", "integer"),
            ("mentions_cleanliness_or_hygiene", "boolean"),
            ("requires_a_response_from_management", "boolean"),
        ],
    ),
    (
        "Describe a recipe for pancakes as JSON.",
        [
            ("Short title of the recipe", "string"),
            ("Total preparation time in minutes", "integer"),
            ("Number of people that it serves", "integer"),
            ("Whether it is suitable for vegetarians", "boolean"),
        ],
    ),
];
