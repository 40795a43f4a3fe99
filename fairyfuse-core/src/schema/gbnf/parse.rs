//! Reads the text of a grammar in GBNF.

use std::collections::HashMap;

/// Groups and repetitions within each other.
const MOST_NESTING: usize = 20;
const MOST_REPEATS: usize = 100_000;

pub(super) enum Node<'t> {
    Text(String),
    /// One character that lies in one of the ranges, or in none.
    Class {
        ranges: Vec<(char, char)>,
        is_negated: bool,
    },
    Rule(&'t str),
    Sequence(Vec<Self>),
    Choice(Vec<Self>),
    Repeat {
        node: Box<Self>,
        least: usize,
        most: Option<usize>,
    },
}

/// The rules by their names, or else what is wrong, and where.
pub(super) fn rules(text: &str) -> Result<HashMap<&str, Node<'_>>, String> {
    let mut parser = Parser { rest: text };
    parser.rules().map_err(|problem| {
        let line = 1 + text[..text.len() - parser.rest.len()].matches('\n').count();
        format!("line {line} {problem}, at `{:.20}`", parser.rest.lines().next().unwrap_or_default())
    })
}

struct Parser<'t> {
    rest: &'t str,
}

type Parsed<T> = Result<T, &'static str>;

impl<'t> Parser<'t> {
    fn rules(&mut self) -> Parsed<HashMap<&'t str, Node<'t>>> {
        let mut rules = HashMap::new();
        self.skip(true);
        while !self.rest.is_empty() {
            let name = self.name().ok_or("should have the name of a rule")?;
            self.skip(false);
            self.expect("::=", "should have `::=`")?;
            rules.insert(name, self.choice(0)?);
            if !self.rest.is_empty() && !self.rest.starts_with(['\r', '\n']) {
                return Err("should end its rule");
            }
            self.skip(true);
        }
        Ok(rules)
    }

    /// Outside parentheses a line feed ends the rule, unless it follows `::=` or `|`.
    fn choice(&mut self, depth: usize) -> Parsed<Node<'t>> {
        let mut choices = Vec::new();
        while choices.is_empty() || self.take("|") {
            self.skip(true);
            let mut nodes = Vec::new();
            while let Some(node) = self.atom(depth)? {
                nodes.push(self.repeated(node, depth)?);
            }
            choices.push(Node::Sequence(nodes));
        }
        Ok(Node::Choice(choices))
    }

    fn atom(&mut self, depth: usize) -> Parsed<Option<Node<'t>>> {
        Ok(Some(if self.take("\"") {
            let mut text = String::new();
            while !self.take("\"") {
                text.push(self.character()?);
            }
            Node::Text(text)
        } else if self.take("[") {
            let (is_negated, mut ranges) = (self.take("^"), Vec::new());
            while !self.take("]") {
                let first = self.character()?;
                let last =
                    if !self.rest.starts_with("-]") && self.take("-") { self.character()? } else { first };
                ranges.extend((first <= last).then_some((first, last)));
            }
            Node::Class { ranges, is_negated }
        } else if self.take(".") {
            Node::Class { ranges: Vec::new(), is_negated: true }
        } else if self.take("(") {
            let inner = self.choice(deeper(depth)?)?;
            self.expect(")", "should have `)`").map(|()| inner)?
        } else if self.rest.starts_with(['<', '!']) {
            return Err("names a token, and only text is implemented");
        } else {
            return Ok(self.name().map(Node::Rule));
        }))
    }

    fn repeated(&mut self, mut node: Node<'t>, depth: usize) -> Parsed<Node<'t>> {
        let mut nesting = depth;
        loop {
            self.skip(depth > 0);
            let signs = [("*", (0, None)), ("+", (1, None)), ("?", (0, Some(1)))];
            let (least, most) = match signs.into_iter().find(|(sign, _)| self.take(sign)) {
                Some((_, bounds)) => bounds,
                None if self.take("{") => self.bounds()?,
                None => return Ok(node),
            };
            nesting = deeper(nesting)?;
            node = Node::Repeat { node: Box::new(node), least, most };
        }
    }

    fn bounds(&mut self) -> Parsed<(usize, Option<usize>)> {
        let least = self.number()?.ok_or("should have a number")?;
        let most = if self.take(",") { self.number()? } else { Some(least) };
        self.expect("}", "should have `}`")?;
        if most.is_some_and(|most| most < least) {
            Err("has its bounds the wrong way round")
        } else {
            Ok((least, most))
        }
    }

    fn number(&mut self) -> Parsed<Option<usize>> {
        self.skip(false);
        let digits = self.run_of(|it| it.is_ascii_digit());
        self.skip(false);
        digits
            .map(|digits| digits.parse().ok().filter(|&it| it <= MOST_REPEATS).ok_or("repeats too often"))
            .transpose()
    }

    fn character(&mut self) -> Parsed<char> {
        let mut rest = self.rest.chars();
        let (first, mut digits) = (rest.next().ok_or("ends inside quotes or brackets")?, 0);
        let character = match (first, if first == '\\' { rest.next() } else { None }) {
            ('\\', Some('n')) => '\n',
            ('\\', Some('r')) => '\r',
            ('\\', Some('t')) => '\t',
            ('\\', Some(own @ ('\\' | '"' | '[' | ']' | '-'))) => own,
            ('\\', kind) => {
                digits = [('x', 2), ('u', 4), ('U', 8)]
                    .into_iter()
                    .find(|it| Some(it.0) == kind)
                    .map_or(0, |it| it.1);
                let code = rest.as_str().get(..digits).and_then(|hex| u32::from_str_radix(hex, 16).ok());
                code.and_then(char::from_u32).ok_or("has an unknown escape")?
            }
            (plain, _) => plain,
        };
        self.rest = &rest.as_str()[digits..];
        Ok(character)
    }

    fn name(&mut self) -> Option<&'t str> {
        self.run_of(|it| it.is_ascii_alphanumeric() || "-_".contains(it))
    }

    fn run_of(&mut self, fits: impl Fn(char) -> bool) -> Option<&'t str> {
        let run;
        (run, self.rest) = self.rest.split_at(self.rest.find(|it| !fits(it)).unwrap_or(self.rest.len()));
        Some(run).filter(|run| !run.is_empty())
    }

    /// Passes over blanks and comments, and over line feeds if it `may`.
    fn skip(&mut self, may: bool) {
        let is_break = |it: char| it == '\r' || it == '\n';
        loop {
            self.run_of(|it| it == ' ' || it == '\t' || (may && is_break(it)));
            if !self.take("#") {
                return;
            }
            self.run_of(|it| !is_break(it));
        }
    }

    fn take(&mut self, literal: &str) -> bool {
        self.rest.strip_prefix(literal).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, literal: &str, problem: &'static str) -> Parsed<()> {
        if self.take(literal) { Ok(()) } else { Err(problem) }
    }
}

fn deeper(depth: usize) -> Parsed<usize> {
    if depth < MOST_NESTING { Ok(depth + 1) } else { Err("nests too deeply") }
}
