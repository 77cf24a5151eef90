//! What comes between `SELECT` and `FROM`.

use super::super::lexer::Token;
use super::super::statement::{Column, Content, Expression, Function, Operand, Select};
use super::super::{Error, TAG};
use super::{Parser, Result, unsupported};
use crate::weather::quoted;

/// The most fields, and functions of fields, that a statement may write.
const MAX_OPERANDS: usize = 64;
const MAX_WILDCARDS: usize = 4;
/// From the loosest to the tightest.
const OPERATORS: [&[char]; 2] = [&['+', '-'], &['*', '/', '%']];

impl Parser<'_> {
    /// None for `time`, which every row has anyway.
    pub(super) fn column(&mut self) -> Result<Option<Column>> {
        let content = match self.rest {
            [Token::Symbol("*"), ..] => {
                self.eat("*");
                Content::Wildcard(None)
            }
            [Token::Word(name), Token::Symbol("("), Token::Symbol("*"), Token::Symbol(")"), rest @ ..] => {
                self.rest = rest;
                Content::Wildcard(Some(function(name)?))
            }
            _ => match self.expression(0)? {
                Expression::Operand(Operand { function: None, field, .. }) if field == "time" => return Ok(None),
                Expression::Operand(Operand { function: None, field, .. }) if field == TAG => Content::Station,
                expression => Content::Value(expression),
            },
        };
        Ok(Some(Column { content, alias: if self.eat("as") { Some(self.name()?.to_owned()) } else { None } }))
    }

    /// Reads the operators of that `level` of [`OPERATORS`], and all tighter ones.
    fn expression(&mut self, level: usize) -> Result<Expression> {
        let Some(operators) = OPERATORS.get(level) else { return self.factor() };
        let mut expression = self.expression(level + 1)?;
        while let Some(&operator) = operators.iter().find(|operator| self.eat(&operator.to_string())) {
            self.operators += 1;
            if self.operators > MAX_OPERANDS {
                return Err(too_long());
            }
            expression = Expression::Arithmetic(Box::new(expression), operator, Box::new(self.expression(level + 1)?));
        }
        Ok(expression)
    }

    fn factor(&mut self) -> Result<Expression> {
        match self.rest {
            [Token::Number(_), ..] | [Token::Symbol("-"), Token::Number(_), ..] => {
                self.number().map(Expression::Number)
            }
            [Token::Symbol("-"), Token::Word(_) | Token::Name(_) | Token::Symbol("("), ..] => {
                self.eat("-");
                Ok(Expression::Arithmetic(Box::new(Expression::Number(-1.0)), '*', Box::new(self.factor()?)))
            }
            [Token::Symbol("("), rest @ ..] => {
                self.rest = rest;
                self.bracketed(|parser| parser.expression(0))
            }
            [Token::Word(name), Token::Symbol("("), rest @ ..] => {
                self.rest = rest;
                let function = function(name)?;
                match self.bracketed(|parser| parser.expression(0))? {
                    Expression::Operand(field @ Operand { function: None, .. }) => {
                        Ok(Expression::Operand(Operand { function: Some(function), ..field }))
                    }
                    _ => Err(unsupported(&format!("{name}() of anything but a field"), "do the arithmetic outside it")),
                }
            }
            [Token::Pattern(_), ..] => Err(unsupported("a pattern in place of a field", "name the fields, or use *")),
            [first, ..] if first.is("distinct") => Err(unsupported("DISTINCT", "use SHOW TAG VALUES for the stations")),
            _ => Ok(Expression::Operand(Operand::new(None, self.key()?.to_owned()))),
        }
    }
}

fn function(name: &str) -> Result<Function> {
    Function::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
        let remedy = format!("use one of {}", Function::ALL.map(Function::name).join(", "));
        unsupported(&format!("the function {}", quoted(name)), &remedy)
    })
}

fn too_long() -> Error {
    let limits = format!("a SELECT with over {MAX_OPERANDS} columns or operators, or {MAX_WILDCARDS} wildcards,");
    unsupported(&limits, "divide it")
}

/// Refuses columns that do not go together.
pub(super) fn check(select: &Select) -> Result<()> {
    let contents = || select.columns.iter().map(|column| &column.content);
    let is_raw = |content: &Content| match content {
        Content::Station | Content::Wildcard(None) => true,
        content => content.operands().iter().any(|operand| operand.function.is_none()),
    };
    let wildcards = contents().filter(|content| matches!(content, Content::Wildcard(_))).count();
    if select.columns.len() > MAX_OPERANDS || wildcards > MAX_WILDCARDS {
        Err(too_long())
    } else if (wildcards == 0 && select.operands().is_empty())
        || contents().any(|content| matches!(content, Content::Value(_)) && content.operands().is_empty())
    {
        Err(unsupported("a column or a SELECT with no field", "name a type, such as temperature"))
    } else if select.is_aggregate() && contents().any(is_raw) {
        Err(unsupported(
            "mixing functions with bare fields or tags",
            "give each field a function, and GROUP BY station",
        ))
    } else if select.interval.is_some() && !select.is_aggregate() {
        Err(unsupported("GROUP BY time(…) with no function", "use one, such as mean"))
    } else {
        Ok(())
    }
}
