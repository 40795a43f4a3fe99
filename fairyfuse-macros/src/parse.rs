//! Reads a declaration, keeping every token for the errors that may point at it.

use proc_macro2::TokenTree;
use syn::parse::{Parse, ParseStream};
use syn::punctuated::Punctuated;
use syn::{Attribute, Error, Ident, LitInt, LitStr, Result, Token, Visibility, bracketed};

/// A declaration as written.
pub struct Declaration {
    /// The `$crate` of `fairyfuse`, which holds under any name that the user gives it.
    pub root: TokenTree,
    pub attributes: Vec<Attribute>,
    pub visibility: Visibility,
    pub name: Ident,
    pub stages: Option<LitInt>,
    pub unroll: Option<Ident>,
    pub shapes: Option<Vec<ShapeTokens>>,
    pub config: Option<LitStr>,
    pub method: Option<Ident>,
}

/// `4096 x 11008`, or with a stage count of its own, `4096 x 11008: 6`.
pub struct ShapeTokens {
    pub outputs: LitInt,
    pub inputs: LitInt,
    pub stages: Option<LitInt>,
}

impl Parse for Declaration {
    fn parse(input: ParseStream) -> Result<Self> {
        let root = input.parse()?;
        input.parse::<Token![;]>()?;
        let attributes = input.call(Attribute::parse_outer)?;
        let visibility = input.parse()?;
        input.parse::<Token![struct]>()?;
        let name = input.parse()?;
        input.parse::<Token![;]>()?;

        let mut this = Self {
            root,
            attributes,
            visibility,
            name,
            stages: None,
            unroll: None,
            shapes: None,
            config: None,
            method: None,
        };
        while !input.is_empty() {
            this.parse_setting(input)?;
        }
        Ok(this)
    }
}

impl Declaration {
    fn parse_setting(&mut self, input: ParseStream) -> Result<()> {
        let key: Ident = input.parse()?;
        input.parse::<Token![=]>()?;
        let repeated = match key.to_string().as_str() {
            "stages" => self.stages.replace(input.parse()?).is_some(),
            "unroll" => self.unroll.replace(input.parse()?).is_some(),
            "shapes" => self.shapes.replace(shape_list(input)?).is_some(),
            "config" => self.config.replace(input.parse()?).is_some(),
            "method" => self.method.replace(input.parse()?).is_some(),
            _ => {
                let message = format!(
                    "unknown key `{key}`; expected `shapes`, `config`, `method`, `stages` or `unroll`"
                );
                return Err(Error::new(key.span(), message));
            }
        };
        if repeated {
            return Err(Error::new(key.span(), format!("`{key}` is given twice; keep one")));
        }
        if !input.is_empty() {
            input.parse::<Token![;]>()?;
        }
        Ok(())
    }
}

fn shape_list(input: ParseStream) -> Result<Vec<ShapeTokens>> {
    let list;
    bracketed!(list in input);
    Ok(Punctuated::<_, Token![,]>::parse_terminated(&list)?.into_iter().collect())
}

impl Parse for ShapeTokens {
    fn parse(input: ParseStream) -> Result<Self> {
        const FORM: &str = "write a shape as `outputs x inputs`, with spaces, as in `4096 x 11008`";
        let outputs: LitInt = input.parse().map_err(|error| Error::new(error.span(), FORM))?;
        // `4096x11008` is one token: a number with the suffix `x11008`.
        if !outputs.suffix().is_empty() {
            return Err(Error::new(outputs.span(), FORM));
        }
        let at = input.span();
        if !input.parse::<Ident>().is_ok_and(|word| word == "x") {
            return Err(Error::new(at, FORM));
        }
        let inputs = input.parse().map_err(|error| Error::new(error.span(), FORM))?;
        let stages = input.parse::<Option<Token![:]>>()?.map(|_| input.parse()).transpose()?;
        Ok(Self { outputs, inputs, stages })
    }
}
